// Stations on a plain map: longitude and latitude, scaled to be true at the middle latitude.

const MOST_ZOOM = 256;

// The polygons of a TopoJSON collection, in degrees and with their limits.
function polygons(topology, collection, keep = () => true) {
  const { scale, translate } = topology.transform;
  const arcs = topology.arcs.map((arc) => {
    let [x, y] = [0, 0];
    return arc.map(([dx, dy]) => [
      (x += dx) * scale[0] + translate[0],
      (y += dy) * scale[1] + translate[1],
    ]);
  });
  const corners = (ring) => ring.flatMap((i) => (i < 0 ? [...arcs[~i]].reverse() : arcs[i]));
  return topology.objects[collection].geometries
    .filter(keep)
    .flatMap((shape) => (shape.type === "Polygon" ? [shape.arcs] : shape.arcs))
    .map((polygon) => {
      const rings = polygon.map((ring) => unwrap(corners(ring)));
      const [across, down] = [0, 1].map((i) => limits(rings.flat().map((corner) => corner[i])));
      return { rings, across, down };
    });
}

// A ring whose longitudes do not jump at 180°.
function unwrap(corners) {
  const start = corners[0][0];
  let last = start;
  const ring = corners.map(([x, y]) => [(last = x + 360 * Math.round((last - x) / 360)), y]);
  // Antarctica's coast goes around the pole.
  return Math.abs(last - start) > 180 ? [...ring, [last, -90], [start, -90]] : ring;
}

function limits(values) {
  return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
}

function extent(values) {
  const [low, high] = limits(values);
  return { middle: (low + high) / 2, span: Math.max(high - low, 2) * 1.14 };
}

class StationMap {
  constructor(figure, atlas, listing) {
    Object.assign(this, { figure, atlas, listing, zoom: 1, view: 0, land: [], spots: [] });
    this.canvas = figure.querySelector("canvas");
    this.across = extent(atlas.longitude);
    this.down = extent(atlas.latitude);
    this.centre = [this.across.middle, this.down.middle];
    this.squeeze = Math.max(Math.cos((this.down.middle * Math.PI) / 180), 0.2);
    this.listenForDrags();
    pointAt(this.canvas, () => this.spots, (spot) => this.describe(atlas.rows[spot.station]));
    for (const button of figure.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", () => this.zoomBy(Number(button.dataset.zoom)));
    }
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.redraw());
    this.loadLand();
  }

  async loadLand() {
    const [countries, states] = await Promise.all([unpack("countries"), unpack("states")]);
    const abroad = (country) => country.id !== "840"; // the United States are drawn by state
    this.land = [...polygons(countries, "countries", abroad), ...polygons(states, "states")];
    this.redraw();
  }

  describe(row) {
    const [name, level, lower, upper] = ["Name", "headline", "lower", "upper"].map((column) =>
      this.listing.cell(row, column),
    );
    const unit = this.listing.units[row];
    const answer = level ? `${level}\ninterval ${lower} to ${upper}` : "no answer";
    return { unit, tip: `${name ?? unit}: ${answer}` };
  }

  show(view) {
    this.view = view;
    const { key, breaks, unit, shades } = this.atlas.views[view];
    // The darkest are drawn last, so that no extreme station lies hidden.
    this.order = [...shades.keys()].sort((a, b) => shades[a] - shades[b]);
    const steps = key.map((shade, i) => {
      const step = html("span", {}, html("i", {}, breaks[i] ?? ""));
      step.style.background = `var(--shade-${shade})`;
      return step;
    });
    const ramp = breaks.length ? [...steps, html("b", {}, unit)] : [];
    this.figure.querySelector(".ramp").replaceChildren(...ramp);
    this.redraw();
  }

  zoomBy(factor) {
    this.zoom = Math.min(Math.max(this.zoom * factor, 1), MOST_ZOOM);
    if (this.zoom === 1) this.centre = [this.across.middle, this.down.middle];
    // Until it is zoomed, a finger on the map scrolls the page.
    this.canvas.classList.toggle("zoomed", this.zoom > 1);
    this.redraw();
  }

  listenForDrags() {
    let grip = null;
    const travel = (event) => [event.clientX - grip.x, event.clientY - grip.y];
    this.canvas.addEventListener("pointerdown", (event) => {
      grip = { x: event.clientX, y: event.clientY, centre: this.centre };
      this.canvas.setPointerCapture(event.pointerId);
    });
    this.canvas.addEventListener("pointermove", (event) => {
      if (!grip || !event.buttons || (event.pointerType === "touch" && this.zoom === 1)) return;
      const [dx, dy] = travel(event);
      const [x, y] = grip.centre;
      this.centre = [x - dx / (this.scale * this.squeeze), y + dy / this.scale];
      this.redraw();
    });
    this.canvas.addEventListener("click", (event) => {
      if (grip && Math.hypot(...travel(event)) > 5) event.preventDefault();
      grip = null;
    });
  }

  redraw() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!width || !this.land.length) return;
    [this.canvas.width, this.canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    const pen = this.canvas.getContext("2d");
    const theme = getComputedStyle(this.canvas);
    const colour = (name) => theme.getPropertyValue(`--${name}`);
    const fit = Math.min(width / (this.across.span * this.squeeze), height / this.down.span);
    this.scale = this.zoom * fit;
    const place = (longitude, latitude) => ({
      x: width / 2 + (longitude - this.centre[0]) * this.scale * this.squeeze,
      y: height / 2 - (latitude - this.centre[1]) * this.scale,
    });
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.drawLand(pen, place, colour);
    const { longitude, latitude } = this.atlas;
    this.spots = this.order
      .map((station) => ({ station, ...place(longitude[station], latitude[station]) }))
      .filter(({ x, y }) => x > -8 && y > -8 && x < width + 8 && y < height + 8);
    this.drawStations(pen, colour, Math.sqrt((width * height) / this.spots.length));
  }

  drawLand(pen, place, colour) {
    Object.assign(pen, { fillStyle: colour("land"), strokeStyle: colour("border"), lineWidth: 0.7 });
    const { clientWidth: width, clientHeight: height } = this.canvas;
    for (const turn of [-360, 0, 360]) {
      for (const { rings, across, down } of this.land) {
        const [from, to] = [place(across[0] + turn, down[1]), place(across[1] + turn, down[0])];
        if (to.x < 0 || to.y < 0 || from.x > width || from.y > height) continue;
        pen.beginPath();
        for (const ring of rings) {
          const corners = ring.map(([longitude, latitude]) => place(longitude + turn, latitude));
          corners.forEach(({ x, y }, i) => (i ? pen.lineTo(x, y) : pen.moveTo(x, y)));
        }
        pen.fill();
        pen.stroke();
      }
    }
  }

  drawStations(pen, colour, spacing) {
    const { shades } = this.atlas.views[this.view];
    const radius = Math.min(Math.max(spacing / 4.5, 1), 6.5);
    const fills = new Map([...new Set(shades)].map((s) => [s, s < 0 ? null : colour(`shade-${s}`)]));
    Object.assign(pen, { strokeStyle: colour("muted"), lineWidth: radius / 8 });
    let shade = null;
    for (const { x, y, station } of this.spots) {
      const own = fills.get(shades[station]);
      if (own && own !== shade) pen.fillStyle = own; // parsing a colour costs more than a dot
      shade = own;
      if (radius < 2) {
        if (shade) pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
        continue;
      }
      pen.beginPath();
      pen.arc(x, y, shade ? radius : radius / 2, 0, 2 * Math.PI);
      if (shade) pen.fill();
      pen.stroke();
    }
  }
}
