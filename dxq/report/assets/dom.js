// What the other scripts share. Text from the data only ever reaches the page as a text node.

const byId = (id) => document.getElementById(id);
const readJson = (script) => JSON.parse(script.textContent);
const unitHash = (unit) => `#unit=${encodeURIComponent(unit)}`;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// The JSON that the element with this id holds, gzipped and in base64.
function unpack(id) {
  const bytes = Uint8Array.from(atob(byId(id).textContent), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

function hideTip() {
  byId("tip").hidden = true;
}

function showTip(text, event) {
  const tip = byId("tip");
  tip.textContent = text;
  tip.hidden = false;
  const room = document.documentElement.clientWidth - tip.offsetWidth - 8;
  tip.style.left = `${Math.max(8, Math.min(event.clientX - tip.offsetWidth / 2, room))}px`;
  tip.style.top = `${Math.max(8, event.clientY - tip.offsetHeight - 14)}px`;
}

// Describe the spot nearest to the pointer, and open its unit on a click.
// `spots()` gives objects with x and y in the element's pixels; `describe` gives {tip, unit}.
function pointAt(element, spots, describe = (spot) => spot) {
  const nearest = (event) => {
    const frame = element.getBoundingClientRect();
    const [x, y] = [event.clientX - frame.left, event.clientY - frame.top];
    let [best, reach] = [null, 18 ** 2];
    for (const spot of spots()) {
      const distance = (spot.x - x) ** 2 + (spot.y - y) ** 2;
      if (distance <= reach) [best, reach] = [spot, distance];
    }
    return best && describe(best);
  };
  const hover = (event) => {
    const found = nearest(event);
    element.classList.toggle("linked", Boolean(found?.unit));
    if (found) showTip(found.tip, event);
    else hideTip();
    return found;
  };
  element.addEventListener("pointermove", hover);
  element.addEventListener("pointerleave", hideTip);
  element.addEventListener("click", (event) => {
    const unit = !event.defaultPrevented && hover(event)?.unit;
    if (unit) location.hash = unitHash(unit);
  });
}
