<?xml version="1.0" encoding="UTF-8"?>
<!-- Each module packs the sample process of its name. KIE Server reads this file too, so it has no parent. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>

  <groupId>com.example</groupId>
  <artifactId>kjars</artifactId>
  <version>1.0.0</version>
  <packaging>pom</packaging>

  <modules>
    <module>accounting</module>
    <module>delivery</module>
    <module>offer</module>
    <module>purchase</module>
  </modules>

  <properties>
    <samples>../../../../engines/perpro_engines/samples</samples>
    <maven.compiler.release>11</maven.compiler.release>
    <project.build.sourceEncoding>UTF-8</project.build.sourceEncoding>
  </properties>

  <build>
    <resources>
      <resource>
        <directory>../resources</directory>
      </resource>
      <resource>
        <directory>${samples}/${project.artifactId}/repository/com.example/${project.artifactId}/1.0.0</directory>
      </resource>
    </resources>
    <pluginManagement>
      <plugins>
        <plugin>
          <artifactId>maven-compiler-plugin</artifactId>
          <version>3.14.1</version>
        </plugin>
        <plugin>
          <artifactId>maven-resources-plugin</artifactId>
          <version>3.3.1</version>
        </plugin>
        <plugin>
          <artifactId>maven-surefire-plugin</artifactId>
          <version>3.5.4</version>
        </plugin>
        <plugin>
          <artifactId>maven-jar-plugin</artifactId>
          <version>3.4.2</version>
        </plugin>
      </plugins>
    </pluginManagement>
  </build>
</project>
