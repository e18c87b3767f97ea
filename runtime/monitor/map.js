// The track and its finds on a plain grid, north at the top, and the list of the finds.
import { element } from "./gauges.js";
import { label } from "./waterfall.js";

const MAX_POINTS = 32768, MAX_FINDS = 2000, LISTED = 30, LABELLED = 8;
const METRES_A_DEGREE = 111195, LEAST_METRES = 50, MARGIN = 50, GRID_PIXELS = 70;

export class TrackMap {
  constructor(canvas, heading, list, scene) {
    Object.assign(this, { canvas, heading, list, scene, points: [], finds: [], held: {} });
    canvas.hidden = heading.hidden = list.hidden = true;
  }

  /** Returns whether there is anything new to draw. */
  add({ held, points, finds }) {
    this.held = held;
    this.points = [...this.points, ...points].slice(-MAX_POINTS);
    this.finds = [...this.finds, ...finds].slice(-MAX_FINDS);
    this.canvas.hidden = !this.points.length;
    if (finds.length) this.listFinds();
    return points.length + finds.length > 0;
  }

  colour(name) {
    return this.scene.legend.findLast((entry) => entry.name === name)?.colour ?? "#fff";
  }

  listFinds() {
    this.heading.hidden = this.list.hidden = false;
    this.heading.textContent = `Finds (${this.held.find}), newest first`;
    this.list.replaceChildren();
    for (const { id, name, line, sample, pixels, confidence, lat, lon, area_m2: area, unplaced } of this.finds.slice(-LISTED).reverse()) {
      const item = element(this.list, "li");
      element(item, "i").style.background = this.colour(name);
      const text = element(item, "span"), size = area === null ? `${pixels} pixels` : `${area} m\u00b2`;
      text.textContent = `#${id} ${name}`;
      element(text, "small").textContent = size + (confidence === null ? "" : `, confidence ${confidence.toFixed(2)}`);
      element(text, "small").textContent =
        lat === null ? `line ${Math.round(line)}, sample ${Math.round(sample)}` : `${lat.toFixed(6)}, ${lon.toFixed(6)}`;
      if (unplaced) element(text, "small").textContent = `No coordinates, as ${unplaced}`;
    }
  }

  draw() {
    const { canvas, points } = this, density = window.devicePixelRatio;
    if (!points.length) return;
    const across = canvas.clientWidth, down = canvas.clientHeight, [lat0, lon0] = points.at(-1);
    const finds = this.finds.filter(({ lat }) => lat !== null), shrink = Math.cos((lat0 * Math.PI) / 180);
    const metres = (lat, lon) => [(((lon - lon0 + 540) % 360) - 180) * shrink * METRES_A_DEGREE, (lat0 - lat) * METRES_A_DEGREE];
    const track = points.map(([lat, lon]) => metres(lat, lon)), marks = finds.map(({ lat, lon }) => metres(lat, lon));
    const [[left, right], [top, bottom]] = [0, 1].map((axis) =>
      [...track, ...marks].reduce(([low, high], at) => [Math.min(low, at[axis]), Math.max(high, at[axis])], [0, 0]));
    const fit = (pixels, span) => Math.max(pixels - 2 * MARGIN, 1) / Math.max(span, LEAST_METRES);
    const scale = Math.min(fit(across, right - left), fit(down, bottom - top));
    const place = ([x, y]) => [across / 2 + (x - (left + right) / 2) * scale, down / 2 + (y - (top + bottom) / 2) * scale];
    [canvas.width, canvas.height] = [across * density, down * density];
    const pen = canvas.getContext("2d");
    pen.scale(density, density);
    pen.font = "12px system-ui, sans-serif";
    const square = drawGrid(pen, scale, place(track[0]), across, down);
    stroke(pen, track.map(place), "#6cb6ff", 2);
    finds.forEach(({ name }, at) => dot(pen, place(marks[at]), 5, this.colour(name)));
    const taken = [];
    for (let at = finds.length - 1; at >= Math.max(finds.length - LABELLED, 0); at--) {
      const [x, y] = place(marks[at]);
      if (taken.some(([u, v]) => Math.abs(u - x) < MARGIN && Math.abs(v - y) < 16)) continue;
      taken.push([x, y]);
      label(pen, `#${finds[at].id}`, x + 7, y + 8);
    }
    drawAircraft(pen, place(track.at(-1)), place(track.at(-2) ?? track[0]));
    label(pen, `North is up; a square is ${square.toLocaleString("en")} m`, 0, 16);
    label(pen, `Aircraft at ${lat0.toFixed(6)}, ${lon0.toFixed(6)}`, 0, down);
  }
}

function stroke(pen, places, colour, width) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).beginPath();
  for (const [x, y] of places) pen.lineTo(x, y);
  pen.stroke();
}

function dot(pen, [x, y], radius, colour) {
  Object.assign(pen, { fillStyle: colour, strokeStyle: "#fff", lineWidth: 1 }).beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
  pen.stroke();
}

/** Returns the side of a square in metres. */
function drawGrid(pen, scale, [x0, y0], across, down) {
  const unit = 10 ** Math.floor(Math.log10(GRID_PIXELS / scale));
  const square = unit * ([1, 2, 5].find((factor) => unit * factor * scale >= GRID_PIXELS) ?? 10), gap = square * scale;
  for (let x = x0 % gap; x < across; x += gap) stroke(pen, [[x, 0], [x, down]], "#2a323c", 1);
  for (let y = y0 % gap; y < down; y += gap) stroke(pen, [[0, y], [across, y]], "#2a323c", 1);
  return square;
}

function drawAircraft(pen, [x, y], [xBefore, yBefore]) {
  const course = Math.atan2(y - yBefore, x - xBefore);
  Object.assign(pen, { fillStyle: "#fff" }).beginPath();
  for (const turn of [0, 2.5, -2.5]) pen.lineTo(x + 10 * Math.cos(course + turn), y + 10 * Math.sin(course + turn));
  pen.fill();
}
