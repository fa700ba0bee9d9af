package com.example;

import java.io.Serializable;

/** A KJAR's own class. KIE Server makes one of any JSON object whose first key is {@code Order}. */
public class Order implements Serializable {
    private static final long serialVersionUID = 1L;
}
