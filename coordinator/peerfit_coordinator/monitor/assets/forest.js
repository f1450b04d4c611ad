// The forest plot: each estimate with its interval, on one axis. It is a table with a small figure in each row, so
// long names fold, and the axis stays in view while many rows scroll.

const FOREST_MARGIN = 7; // percent of the width on each side, for the labels of the outer ticks
const MOST_FOREST_TICKS = 5;

// Round multiples between low and high.
function evenTicks(low, high) {
  const least = (high - low) / (MOST_FOREST_TICKS - 0.5);
  const step = [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(least))).find((size) => size >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

// Each tick is [position, label]. A ratio's position is its logarithm.
function forestTicks(low, high, isRatio) {
  if (!isRatio) return evenTicks(low, high).map((value) => [value, figure(value)]);
  if (high - low < Math.log(5)) {
    return evenTicks(Math.exp(low), Math.exp(high)).map((ratio) => [Math.log(ratio), figure(ratio, 10)]);
  }
  const base = high - low < Math.log(100) ? 2 : 10;
  const powers = evenTicks(low / Math.log(base), high / Math.log(base)).filter(Number.isInteger);
  return powers.map((power) => [power * Math.log(base), Math.abs(power) > 3 && base === 10 ? `1e${power}` : figure(base ** power)]);
}

function drawForest(estimates) {
  const plotted = (estimates?.rows ?? []).map((cells, index) => [cells, estimates.points[index]]).filter(([, point]) => point);
  byId("forest-card").hidden = !plotted.length;
  if (!plotted.length) return;

  const { header, ratio } = estimates;
  const ends = plotted.flatMap(([, point]) => point);
  const [low, high] = [Math.min(0, ...ends), Math.max(1e-12, ...ends)];
  const at = (value) => `${FOREST_MARGIN + ((100 - 2 * FOREST_MARGIN) * (value - low)) / (high - low)}%`;
  const ticks = forestTicks(low, high, ratio);
  const [value, interval] = ratio ? [6, 7] : [1, 5];

  const rule = (kind, x) => svg("line", { class: kind, x1: at(x), x2: at(x), y1: 0, y2: "100%" });
  const row = ([cells, [estimate, lower, upper]]) => html("tr", {},
    html("td", {}, cells[0]),
    html("td", { class: "plot" }, svg("svg", { role: "img", "aria-label": `${cells[value]}, ${cells[interval]}` },
      ticks.map(([x]) => rule("grid", x)), rule("no-effect", 0),
      svg("line", { class: "interval", x1: at(lower), x2: at(upper), y1: "50%", y2: "50%" }),
      svg("circle", { class: "dot", cx: at(estimate), cy: "50%", r: 4 }))),
    html("td", { class: "number" }, `${cells[value]} (${cells[interval]})`));
  const axis = svg("svg", {}, ticks.map(([x, label]) => svg("text", { class: "tick", x: at(x), y: "50%" }, label)));
  fill("forest-note", `each ${header[value]} with its ${header[interval]}${ratio ? ", on a log scale" : ""}`);
  fill("forest",
    html("thead", {}, html("tr", {},
      html("th", {}, header[0]), html("th", { class: "plot" }, axis), html("th", { class: "number" }, header[value]))),
    html("tbody", {}, plotted.map(row)));
}
