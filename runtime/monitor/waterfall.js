// The scrolling picture. Row r of the run is kept at r % scene.rows.
const CLIP = 0.02; // of the pixels, at each end of the stretch
const SAMPLED = 7; // every so many pixels set the stretch
const MAX_OBJECTS = 1000, MAX_LABELS = 40, TICK_PIXELS = 110;

function decode(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  return bytes;
}

function stretch(counts) {
  const total = counts.reduce((sum, count) => sum + count, 0) - counts[0];
  let low = 1, high = 255;
  for (let seen = counts[low]; low < 255 && seen <= CLIP * total; seen += counts[low]) low++;
  for (let seen = counts[high]; high > low && seen <= CLIP * total; seen += counts[high]) high--;
  // A flat scene comes out grey, and stays apart from the black of no data.
  const middle = (low + high) / 2, gain = 255 / Math.max(high - low, 4);
  return Uint8ClampedArray.from(counts, (_, value) => value && 128 + (value - middle) * gain);
}

export class Waterfall {
  constructor(canvas, scene) {
    Object.assign(this, { canvas, scene, end: 0, objects: [], lastObject: 0 });
    this.colour = new Uint8Array(3 * scene.rows * scene.width);
    this.classes = new Uint8Array(scene.rows * scene.width);
    this.levels = new Map(scene.layers.map(({ name }) => [name, new Uint8Array(scene.rows * scene.width)]));
    this.palette = new Uint8Array(4 * 256); // red, green, blue, and whether it is overlaid
    for (const { value, colour, overlaid } of scene.legend) {
      const parts = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
      this.palette.set([...parts, overlaid], 4 * value);
    }
    this.buffer = document.createElement("canvas");
  }

  /** Returns whether there is anything new to draw. */
  add(news) {
    const { first, end, colour, classes, objects } = news, { rows, width } = this.scene;
    const layers = [[this.colour, colour, 3 * width], [this.classes, classes, width]];
    for (const [name, ring] of this.levels) layers.push([ring, news[name], width]);
    for (const [ring, text, size] of layers) {
      const bytes = decode(text ?? "");
      for (let row = first; row < end; row++) {
        ring.set(bytes.subarray((row - first) * size, (row - first + 1) * size), (row % rows) * size);
      }
    }
    this.end = end;
    this.objects = [...this.objects, ...objects].slice(-MAX_OBJECTS);
    this.lastObject = this.objects.at(-1)?.id ?? 0;
    return end > first || objects.length > 0;
  }

  /** `choice` is the classes' opacity, or a layer's name. Returns each stored value's share of the screen. */
  draw(choice) {
    const levels = this.levels.get(choice), opacity = Number(choice) || 0;
    const { canvas, scene } = this, density = window.devicePixelRatio;
    const across = canvas.clientWidth, down = canvas.clientHeight;
    // A narrow swath is not blown up until only a few of its lines fit.
    const zoom = Math.min(across / scene.width, down / 96);
    const count = Math.min(Math.ceil(down / zoom), scene.rows, this.end), seen = new Float64Array(256);
    canvas.width = across * density;
    canvas.height = down * density;
    if (!(count > 0)) return seen;
    this.compose(count, opacity, levels, seen);
    const pen = canvas.getContext("2d");
    pen.scale(density, density);
    pen.translate(Math.floor((across - zoom * scene.width) / 2), 0);
    pen.imageSmoothingEnabled = false;
    pen.drawImage(this.buffer, 0, 0, zoom * scene.width, zoom * count);
    pen.font = "12px system-ui, sans-serif";
    if (opacity) this.drawObjects(pen, zoom / scene.step, zoom * count);
    this.drawLineNumbers(pen, zoom / scene.step, zoom * count);
    return seen.map((pixels) => pixels / (count * scene.width));
  }

  compose(count, opacity, levels, seen) {
    const { colour, classes, palette, buffer } = this, { rows, width } = this.scene;
    const starts = Array.from({ length: count }, (_, y) => ((this.end - 1 - y) % rows) * width);
    const tables = [0, 1, 2].map((band) => {
      const counts = new Uint32Array(256);
      for (const start of starts) {
        for (let at = start; at < start + width; at += SAMPLED) counts[colour[3 * at + band]]++;
      }
      return stretch(counts);
    });
    const image = new ImageData(width, count), out = image.data, shade = [0, 0, 0];
    let to = 0;
    for (const start of starts) {
      for (let at = start; at < start + width; at++, to += 4) {
        const entry = 4 * classes[at], share = palette[entry + 3] * opacity;
        const rest = opacity === 1 ? 0 : 1 - share;
        for (let band = 0; band < 3; band++) shade[band] = tables[band][colour[3 * at + band]];
        // Over grey, a class keeps the hue that it has in the legend.
        if (share) shade.fill((shade[0] + shade[1] + shade[2]) / 3);
        for (let band = 0; band < 3; band++) {
          out[to + band] = rest * shade[band] + share * palette[entry + band];
        }
        if (levels) out.fill(levels[at], to, to + 3);
        out[to + 3] = 255;
        seen[classes[at]]++;
      }
    }
    [buffer.width, buffer.height] = [width, count];
    buffer.getContext("2d").putImageData(image, 0, 0);
  }

  drawObjects(pen, scale, height) {
    const newest = this.end * this.scene.step;
    const shown = this.objects.filter(({ box }) => box[1] < newest && (newest - box[3]) * scale < height);
    pen.lineWidth = 2;
    for (const { name, score, box: [left, top, right, bottom] } of shown) {
      const x = left * scale, y = (newest - bottom) * scale;
      pen.strokeStyle = this.scene.legend.findLast((entry) => entry.name === name)?.colour ?? "#fff";
      pen.strokeRect(x, y, (right - left) * scale, (bottom - top) * scale);
      if (shown.length <= MAX_LABELS) label(pen, `${name.slice(0, 24)} ${score.toFixed(2)}`, x - 1, y - 1);
    }
  }

  drawLineNumbers(pen, scale, height) {
    const newest = this.end * this.scene.step, least = TICK_PIXELS / scale;
    const unit = 10 ** Math.max(Math.floor(Math.log10(least)), 0);
    const gap = unit * [1, 2, 5, 10].find((factor) => unit * factor >= least);
    for (let line = newest - (newest % gap); line >= 0 && (newest - line) * scale <= height; line -= gap) {
      label(pen, line.toLocaleString("en"), 0, (newest - line) * scale);
    }
  }
}

export function label(pen, text, x, bottom) {
  pen.fillStyle = "#000b";
  pen.fillRect(x, bottom - 16, pen.measureText(text).width + 8, 16);
  pen.fillStyle = "#fff";
  pen.fillText(text, x + 4, bottom - 4);
}
