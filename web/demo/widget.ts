/** A third party's script, which fills the element that a page leaves for it. */

const sky = document.createElement("div");
sky.className = "forecast";
for (const [hour, cloud] of [
  ["21:00", "◑"],
  ["23:00", "◔"],
  ["01:00", "○"],
  ["03:00", "○"],
  ["05:00", "◔"],
] as const) {
  const cell = sky.appendChild(document.createElement("span"));
  cell.append(Object.assign(document.createElement("b"), { textContent: cloud }), hour);
}
document.getElementById("widget")?.prepend(sky);
