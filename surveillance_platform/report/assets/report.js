"use strict";
// Draws each figure from the page's payload. Names reach the page only as text nodes or as a chart's data.

const NARROW = 640;

async function readPayload() {
  const packed = atob(document.getElementById("payload").textContent);
  const bytes = new Uint8Array(packed.length);
  for (let i = 0; i < packed.length; i++) bytes[i] = packed.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// The places of a frame's rows that match a choice. A frame that lacks a column is not filtered by it.
function matching(frame, choice) {
  const tests = choice.filter(([column]) => column in frame).map(([column, value]) => [frame[column], value]);
  const length = Object.values(frame)[0]?.length ?? 0;
  const places = [];
  for (let i = 0; i < length; i++) if (tests.every(([values, value]) => values[i] === value)) places.push(i);
  return places;
}

// The twin of `Figure.spec`.
function specification(template, frames, choice, isNamed) {
  const rows = frames.flatMap((frame) =>
    matching(frame, choice).map((i) => Object.fromEntries(Object.entries(frame).map(([name, values]) => [name, values[i]]))),
  );
  const spec = structuredClone(template);
  const labels = choice.map(([, value]) => value).filter(Boolean);
  const line = labels.join(" · ");
  if (line && isNamed) spec.title.text = [spec.title.text, ...(line.length > 90 ? labels : [line])];
  spec.datasets = { ...spec.datasets, rows };
  return spec;
}

// For a narrow screen: panels go one under another, names are cut shorter, and titles wrap.
function stacked(spec, room) {
  const longest = Math.floor(room / 8);
  const wrap = (lines, most) => [lines].flat().flatMap((line) => line.match(new RegExp(`\\S.{0,${most}}(?=\\s|$)|\\S+`, "g")) ?? []);
  spec.title.text = wrap(spec.title.text, longest - 4);
  spec.title.subtitle = wrap(spec.title.subtitle, longest + 6);
  if (spec.columns) spec.columns = 1;
  if (spec.facet?.column && !spec.facet.row) Object.assign(spec, { facet: spec.facet.column, columns: 1 });
  spec.config.params = [{ name: "longest", value: 18 }];
  if (spec.facet) spec.config.legend.columns = 1;
  spec.config.header.labelExpr = spec.config.header.labelExpr.replace("longest", spec.facet?.row ? "14" : "40");
  return spec;
}

// A panel gives up width until the chart fits. The style sheet scales down whatever still does not.
async function fitted(chart, spec, options, room) {
  if (room >= NARROW) return vegaEmbed(chart, spec, options);
  const first = await vegaEmbed(chart, structuredClone(stacked(spec, room)), options);
  const panel = spec.spec ?? spec;
  const excess = chart.querySelector("svg.marks").getAttribute("width") - room;
  if (excess <= 0 || typeof panel.width !== "number") return first;
  first.finalize();
  panel.width = Math.max(120, panel.width - excess / (spec.facet?.column ? 2 : 1));
  return vegaEmbed(chart, spec, options);
}

// Each selector offers what those before it leave, and keeps its value where it can.
function refill(selectors, frame) {
  const choice = [];
  for (const { column, select } of selectors) {
    const values = [...new Set(matching(frame, choice).map((i) => frame[column][i]))];
    const value = values.includes(select.value) ? select.value : values[0];
    select.replaceChildren(...values.map((each) => new Option(each, each)));
    select.value = value;
    select.parentElement.hidden = values.length < 2;
    choice.push([column, value]);
  }
  return choice;
}

function mount(element, figure, frames) {
  const fixed = element.dataset.choice && JSON.parse(element.dataset.choice);
  const selectors = (fixed ? [] : figure.selectors).map(([column, text]) => {
    const label = element.querySelector(".selectors").appendChild(document.createElement("label"));
    label.append(text);
    return { column, select: label.appendChild(document.createElement("select")) };
  });
  const actions = !fixed && innerWidth >= NARROW && { export: true, source: false, compiled: false, editor: false };
  const options = { renderer: "svg", actions, downloadFileName: element.id, scaleFactor: { png: 3 } };
  let shown = null;
  let queue = Promise.resolve();

  async function draw() {
    try {
      const spec = specification(figure.template, frames, fixed || refill(selectors, frames[0]), !fixed);
      shown?.finalize();
      shown = await fitted(element.querySelector(".chart"), spec, options, document.querySelector("main").clientWidth);
      element.dataset.state = "drawn";
    } catch (error) {
      element.dataset.state = "failed";
      console.error(error);
    }
  }

  element.querySelector(".selectors").addEventListener("change", () => {
    element.dataset.state = "changing";
    queue = queue.then(draw);
  });
  return (queue = draw());
}

async function drawFigures() {
  const { figures, frames } = await readPayload();
  let queue = Promise.resolve();

  function enqueue(element) {
    const figure = figures[element.dataset.name];
    element.dataset.state = "waiting";
    queue = queue
      .then(() => mount(element, figure, figure.frames.map((place) => frames[place])))
      .then(() => new Promise((resume) => setTimeout(resume))); // Lets the reader scroll meanwhile.
  }

  document.querySelectorAll("figure[data-state=waiting]").forEach(enqueue);

  // Hundreds of briefs would take minutes, so the later ones are drawn when they are scrolled to.
  const deferred = document.querySelectorAll("figure[data-state=deferred]");
  const wake = (element) => element.dataset.state === "deferred" && enqueue(element);
  const observer = new IntersectionObserver((entries) => entries.forEach((each) => each.isIntersecting && wake(each.target)));
  deferred.forEach((element) => observer.observe(element));
  document.getElementById("draw-all")?.addEventListener("click", () => deferred.forEach(wake));
}

for (const input of document.querySelectorAll(".table input")) {
  input.addEventListener("input", () => {
    const words = input.value.toLowerCase().split(/\s+/);
    const rows = [...input.closest(".table").querySelectorAll("tbody tr")];
    for (const row of rows) {
      const text = row.textContent.toLowerCase();
      row.hidden = !words.every((word) => text.includes(word));
    }
    // The box itself is not printed.
    const said = input.closest(".table").querySelector(".filtered");
    const shown = rows.filter((row) => !row.hidden).length;
    said.hidden = shown === rows.length;
    said.textContent = `Filtered by “${input.value.trim()}”: ${shown} of ${rows.length} rows are shown.`;
  });
}

// On a phone these tables turn to cards, where each cell shows its own heading.
for (const table of document.querySelectorAll(".plain table")) {
  const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
  for (const cell of table.querySelectorAll("td")) cell.dataset.heading = headings[cell.cellIndex];
}

for (const notice of document.querySelectorAll("[data-due]")) {
  if (Date.now() < Date.parse(notice.dataset.due)) continue;
  notice.firstChild.append("Out of date.");
  notice.append(`New data was due by ${notice.dataset.due.slice(0, 10)}, and this page has none.`);
  notice.hidden = false;
}

// A brief may be printed alone, so it repeats the heading of each notice.
for (const notice of document.querySelectorAll("header .notice:not([hidden])")) {
  const short = notice.cloneNode();
  short.removeAttribute("role");
  short.append(notice.firstChild.cloneNode(true), " See the top of the report.");
  for (const line of document.querySelectorAll(".brief .printed")) line.append(short.cloneNode(true));
}

addEventListener("beforeprint", () => {
  for (const table of document.querySelectorAll("#record details")) table.open = true;
});

drawFigures().catch((error) => {
  for (const element of document.querySelectorAll("figure")) element.dataset.state = "failed";
  console.error(error);
});
