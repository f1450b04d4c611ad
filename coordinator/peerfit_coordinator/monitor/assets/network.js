// The graph: agents coloured by state, links by latency. The larger the graph, the less is written on it.

const MOST_LINKS_DRAWN = 1500;
const MOST_LINKS_LABELLED = 12;
const MOST_AGENTS_LABELLED = 30;
const LATENCY_BANDS = [[0.01, "under 10 ms"], [0.1, "under 100 ms"], [Infinity, "100 ms or more"]];

const worstLinksFirst = (links) => [...links].sort((a, b) => b.down - a.down || (b.latency ?? -1) - (a.latency ?? -1));
const bandOf = (link) => (known(link.latency) ? LATENCY_BANDS.findIndex(([limit]) => link.latency < limit) : 0);
const linkState = (link) => (link.down ? "down" : known(link.latency) ? delay(link.latency) : "not measured");
const linkRoute = (link) => (link.relayed ? "relayed" : "direct");

function drawNetwork({ agents, links, holdup, status }) {
  drawLegend(agents, links); // first, as it takes its room from the graph
  const { clientWidth: width, clientHeight: height } = byId("network");
  const waiting = status === "enrolling";
  const drawn = waiting ? inRows(agents) : agents.filter((agent) => agent.position);
  const room = (0.24 * Math.min(width, height)) / Math.sqrt(drawn.length);
  const numbered = room >= 7 && drawn.every((agent) => /^\w{1,3}$/.test(agent.name)); // names fit inside the discs
  const radius = numbered ? Math.min(15, room) : Math.max(2.5, Math.min(11, 0.8 * room));
  // A few agents are kept near the middle rather than stretched into the corners.
  const reach = Math.min(1, 0.4 + drawn.length / 15);
  const [spanX, spanY] = [width - (numbered ? 50 : 100), height - 60].map((span) => span * reach);
  const at = new Map(drawn.map(({ name, position: [x, y] }) =>
    [name, [width / 2 + (x - 0.5) * Math.min(spanX, 1.3 * spanY), height / 2 - 4 + (y - 0.5) * spanY]]));
  const blamed = new Set(holdup?.names);
  const blamedLink = (link) => holdup?.kind.includes("link") && link.ends.every((name) => blamed.has(name));

  function line(link) {
    const [[x1, y1], [x2, y2]] = link.ends.map((name) => at.get(name));
    const down = link.down || (blamedLink(link) && holdup.kind === "link-down");
    const labelled = blamedLink(link) || links.length <= MOST_LINKS_LABELLED;
    return svg("g", {},
      svg("title", {}, `${link.ends.join(" – ")}: ${linkRoute(link)}, ${linkState(link)}`),
      svg("line", { x1, y1, x2, y2, class: `link band${bandOf(link)} ${down ? "down" : link.relayed ? "relayed" : ""}` }),
      labelled && (down || known(link.latency)) &&
        svg("text", { x: (x1 + x2) / 2, y: (y1 + y2) / 2, class: "label faint" }, down ? "down" : linkState(link)));
  }

  function disc({ name, state, iteration, waiting_for }) {
    const [cx, cy] = at.get(name);
    const waits = waiting_for.length ? ` for ${waiting_for.join(", ")}` : "";
    return svg("g", { class: `agent ${toneOf(state)}` },
      svg("title", {}, `${name}: ${state}${waits}${iteration ? `, iteration ${whole(iteration)}` : ""}`),
      blamed.has(name) && svg("circle", { cx, cy, r: radius + 7, class: "halo" }),
      svg("circle", { cx, cy, r: radius }),
      numbered && svg("text", { x: cx, y: cy, "font-size": Math.min(12, radius * (name.length < 3 ? 1.05 : 0.9)) }, name));
  }

  function label({ name }) {
    const [x, y] = at.get(name);
    return svg("text", { x, y: y + radius + 11, class: "label" }, shorten(name, 14));
  }

  const labelled = drawn.filter(({ name }) =>
    !numbered && (drawn.length <= MOST_AGENTS_LABELLED || (blamed.has(name) && blamed.size < 8)));
  fill("network",
    svg("g", { class: links.length > 5 * drawn.length ? "dense" : "" }, worstLinksFirst(links).slice(0, MOST_LINKS_DRAWN).reverse().map(line)),
    svg("g", {}, drawn.map(disc)),
    svg("g", {}, labelled.map(label)),
    !drawn.length && svg("text", { x: width / 2, y: height / 2, class: "empty" }, "No graph"));
  fill("network-note", waiting ? "" : `${count(drawn.length, "agent")}, ${count(links.length, "link")}`);
}

function inRows(agents) {
  const side = Math.ceil(Math.sqrt(agents.length));
  const place = (index) => (index + 0.5) / side;
  return agents.map((agent, index) => ({ ...agent, position: [place(index % side), place(Math.floor(index / side))] }));
}

function drawLegend(agents, links) {
  const tally = new Map();
  for (const { state } of agents) tally.set(state, (tally.get(state) ?? 0) + 1);
  const measured = links.some((link) => known(link.latency));
  const key = (kind, words) => html("span", { class: `key ${kind}` }, words);
  fill("legend",
    html("span", {}, [...tally].map(([state, number]) => html("span", { class: `badge ${toneOf(state)}` }, `${number} ${state}`))),
    html("span", {},
      measured && ["round trip", LATENCY_BANDS.map(([, words], band) => key(`band${band}`, words))],
      links.some((link) => link.relayed) && key("relayed", "relayed"),
      links.some((link) => link.down) && key("down", "down")));
}
