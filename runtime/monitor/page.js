// Asks for what is new, and shows it. Text from the run only ever goes in through textContent.
import { Gauges, element } from "./gauges.js";
import { TrackMap } from "./map.js";
import { Waterfall } from "./waterfall.js";

const POLL_MS = 250, RETRY_MS = 1000, PATIENCE_MS = 10000, STALE_SECONDS = 4;
const byId = (id) => document.getElementById(id);
const gauges = new Gauges(byId("gauges"));
let run = "", scene = null, waterfall = null, map = null, status = null, shares = [], listed = "";

function say(text, kind, problem = "") {
  if (byId("status").textContent !== text) byId("status").textContent = text;
  byId("status").className = kind;
  byId("problem").textContent = problem;
  byId("problem").hidden = !problem;
  document.body.classList.toggle("stale", kind === "bad" && !["failed", "fault"].includes(text));
}

function begin(news) {
  ({ run, scene } = news);
  waterfall = new Waterfall(byId("waterfall"), scene);
  map = new TrackMap(byId("map"), byId("found"), byId("finds"), scene);
  gauges.clear();
  const choices = document.querySelectorAll("[name=layer]");
  for (const choice of [choices[0], choices[1]]) choice.parentNode.hidden = !scene.bands.length;
  if (!scene.bands.length) choices[2].checked = true;
  document.title = `${scene.folder} - Swath`;
  byId("bands").textContent = `${scene.bands.length ? `False colour: ${scene.bands.join(", ")}. ` : ""}Newest line at the top.`;
  byId("legend").replaceChildren();
  const noData = { value: 0, name: "no data", colour: "#000" };
  shares = [...scene.legend, noData].map(({ value, name, colour, overlaid }) => {
    const item = element(byId("legend"), "li");
    element(item, "i").style.background = value && !overlaid ? "none" : colour;
    element(item, "span").textContent = name;
    return [value, element(item, "small")];
  });
}

function list(events) {
  if (listed === (listed = JSON.stringify(events))) return;
  byId("events").replaceChildren();
  for (const { time, line, lines, kind, message } of [...events].reverse()) {
    const item = element(byId("events"), "p"), where = lines > 1 ? `lines ${line}\u2013${line + lines - 1}` : `line ${line}`;
    item.className = kind;
    const clock = new Date(1000 * time).toLocaleTimeString("en-GB", { timeZone: "UTC" });
    element(item, "time").textContent = `${clock} UTC \u00b7 ${where}`;
    element(item, "span").textContent = `${kind}: ${message}`;
  }
}

function describeLink(link) {
  byId("link").hidden = !link;
  if (!link) return;
  const { lines, lines_exact: exact, lines_coarse: coarse, step: [down, across] } = link;
  const now = down * across > 1 ? `the map is coarse: one pixel for ${down} lines \u00d7 ${across} samples` : "full detail";
  const lacking = link.finds_missing ? ` Finds: ${link.finds_missing.toLocaleString("en")} missing.` : "";
  const counts = [[exact, "exact"], [coarse, "coarse"], [lines - exact - coarse, "missing"]];
  byId("link").textContent = `Downlink: ${now}. Lines: ${counts.map(([n, kind]) => `${n.toLocaleString("en")} ${kind}`).join(", ")}.${lacking}`;
  byId("link").className = down * across > 1 || lacking ? "warn" : "";
}

function offerLayers(layers) {
  const chosen = document.querySelector("[name=layer]:checked").value;
  for (const old of document.querySelectorAll("#layers .level")) old.remove();
  for (const { name, title } of layers) {
    const label = Object.assign(element(byId("layers"), "label"), { className: "level" });
    Object.assign(element(label, "input"), { type: "radio", name: "layer", value: name, checked: name === chosen });
    label.append(title);
  }
  if (!document.querySelector("[name=layer]:checked")) document.querySelector("[name=layer][value='0.5']").checked = true;
}

function draw() {
  if (!waterfall) return;
  map.draw();
  const seen = waterfall.draw(document.querySelector("[name=layer]:checked").value);
  for (const [value, label] of shares) label.textContent = `${(100 * seen[value]).toFixed(1)} %`;
}

function show(news) {
  if (!news.run) return say("waiting for the run", "");
  if (news.scene) {
    begin(news);
    offerLayers(news.scene.layers);
  }
  const { about } = news;
  status = about.status;
  list(news.events);
  gauges.add(news.health, status === "running");
  describeLink(about.downlink);
  if (!byId("hold").checked && [waterfall.add(news), map.add(news.map)].includes(true)) draw();
  const objects = about.objects == null ? null : `${about.objects} objects`;
  const length = scene.lines ? ` (${scene.lines.toLocaleString("en")} lines)` : "";
  const parts = [`${scene.source}${length} \u2192 ${scene.folder}`, about.backend, about.precision, about.mode];
  byId("about").textContent = [...parts, objects].filter(Boolean).join(" \u00b7 ");
  const silence = news.now - (gauges.last?.time ?? news.now);
  if (status === "running" && silence > STALE_SECONDS) {
    say("silent", "bad", `The run has written no figures for ${silence.toFixed(0)} s.`);
  } else if (status === "died") {
    say(status, "bad", "The run's process is gone. The figures shown are its last.");
  } else if (status === "running" && about.fault) {
    say("fault", "bad", news.events.findLast(({ kind }) => kind === "fault")?.message ?? about.error ?? "");
  } else {
    say(status, status === "running" ? "good" : about.error ? "bad" : "", about.error ?? "");
  }
}

async function poll() {
  let pause = POLL_MS;
  try {
    const held = { row: waterfall?.end ?? 0, object: waterfall?.lastObject ?? 0, ...map?.held };
    const query = new URLSearchParams({ run, since: gauges.last?.time ?? 0, ...held });
    const reply = await fetch(`update?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (reply.ok) show(await reply.json());
    else say("unreadable", "bad", await reply.text());
  } catch (error) {
    pause = RETRY_MS;
    // The view ends with its run, and a page that saw the end has nothing to warn of.
    if (!status || status === "running") {
      say("no connection", "bad", `The figures shown are old. Trying again. (${error.message})`);
    }
  }
  setTimeout(poll, pause);
}

byId("layers").addEventListener("change", draw);
new ResizeObserver(draw).observe(byId("picture"));
poll();
