// Choosing which of one's rights to act under.

import { field, fill, h, note, option, stack } from "./dom.js";
import { moment, place } from "./words.js";

function label({ workflow, engine, voucher, until }) {
  return `${place(workflow, engine)}, ${voucher ? `from ${voucher.claims.iss}, until ${moment(until)}` : "which you own"}`;
}

export const linkTo = (view, right) => `#${view}/${encodeURIComponent(right.id)}`;

/** A menu, and below it what `draw` makes of the chosen right. The choice is kept in the address. */
export function withRight(view, title, rights, draw) {
  const menu = h(
    "select",
    {},
    rights.map((right) => option(right.id, label(right), linkTo(view, right) === location.hash)),
  );
  const isGone = location.hash.includes("/") && !rights.some((right) => linkTo(view, right) === location.hash);
  if (isGone) menu.selectedIndex = -1;
  const below = stack(
    isGone
      ? note("That voucher can no longer be used here. Choose another right above.")
      : draw(rights[menu.selectedIndex]),
  );
  menu.addEventListener("change", () => {
    history.replaceState(null, "", linkTo(view, rights[menu.selectedIndex]));
    fill(below, draw(rights[menu.selectedIndex]));
  });
  return [field(title, menu), below];
}
