// Polls the worker's status, and fetches figures when a release has arrived or the choice has changed.

import { Refusal, get } from "./api.js";
import { setUpBox } from "./ask.js";
import { Card } from "./card.js";
import { RANGES, afterToggling, readChoice, shownSeries, writeChoice } from "./choice.js";
import { byId, toggle, update } from "./dom.js";
import { drawRanks } from "./ranks.js";
import { nameOf, showMoment, showStatus } from "./status.js";

const POLL_MILLISECONDS = 1000;
const PREVIEW_WINDOWS = 12; // a worker that has just started has estimated these already
const choice = readChoice();
const cards = new Map();
let status = null;
let reachable = true;
let loaded = null; // what the figures on show were fetched for
let loading = false;
let shownJob;
let points = [];
let profiles = [];
let cursor = null;

const currentStream = () => status?.streams.find(({ job }) => job === choice.job) ?? status?.streams[0];

function choose(change) {
  writeChoice(Object.assign(choice, change));
  render();
}

function moveCursor(end) {
  cursor = end;
  for (const card of cards.values()) card.moveTo(end);
  showMoment(points.findLast((point) => end === null || point.end === end), end === null);
}

function render() {
  const stream = currentStream();
  showStatus(status, stream, reachable);
  if (!stream) return;
  const series = shownSeries(stream, choice);
  showControls(stream, series);
  if (stream.job !== shownJob) clearFigures();
  shownJob = stream.job;
  arrangeCards();
  if (reachable) load(stream, series);
}

function showControls(stream, series) {
  const jobTab = (other) => toggle(nameOf(other), other === stream, () => choose({ job: other.job, groups: [] }));
  const groupChip = (name) => {
    const shown = series.find((one) => one.name === name);
    const flip = () => choose({ groups: afterToggling(name, shownSeries(currentStream(), choice)) });
    return toggle(name, Boolean(shown), flip, { class: `name ${shown?.colour ?? ""}`, title: name });
  };
  const range = (last) => toggle(last === "all" ? "All" : `Last ${last}`, last === choice.last, () => choose({ last }));
  update(byId("jobs"), status.streams.length > 1 ? status.streams.map(jobTab) : []);
  update(byId("groups"), stream.groups.map(groupChip));
  update(byId("ranges"), RANGES.map(range));
}

/** One job's figures must not stand under another's name while the new ones load. */
function clearFigures() {
  cards.clear();
  byId("cards").replaceChildren();
  [points, profiles, loaded] = [[], [], null];
  drawRanks(byId("ranks"), profiles);
  moveCursor(null);
}

function arrangeCards() {
  const wanted = new Set([...status.statistics, ...choice.added]);
  for (const [statistic, card] of cards) {
    if (!wanted.has(statistic)) {
      card.element.remove();
      cards.delete(statistic);
    }
  }
  for (const statistic of wanted) {
    if (cards.has(statistic)) continue;
    const remove = () => choose({ added: choice.added.filter((other) => other !== statistic) });
    cards.set(statistic, new Card(statistic, moveCursor, !status.statistics.includes(statistic) && remove));
    byId("cards").append(cards.get(statistic).element);
  }
}

/** One load at a time; what has changed meanwhile is loaded next. */
async function load(stream, series) {
  const wanted = JSON.stringify([status.releases_read, stream.window_end, stream.job, series, choice]);
  if (loading || wanted === loaded) return;
  loading = true;
  const scope = { job: stream.job, group: series.map(({ name }) => name) };
  const question = { ...scope, last: choice.last === "all" ? null : choice.last };
  const added = choice.added.filter((statistic) => !status.statistics.includes(statistic));
  const loadAll = (question) =>
    Promise.allSettled([
      loadRanks(scope, stream, series),
      loadCards(status.statistics, question, stream, series),
      ...added.map((statistic) => loadCards([statistic], { ...question, stat: statistic }, stream, series)),
    ]);
  if (!points.length) await loadAll({ ...scope, last: PREVIEW_WINDOWS });
  const results = await loadAll(question);
  loading = false;
  loaded = results.every(({ status }) => status === "fulfilled") ? wanted : null;
  if (loaded) render();
}

async function getForShownJob(route, parameters) {
  const answer = await get(route, parameters);
  if (parameters.job !== shownJob) throw new Error("another job was chosen meanwhile");
  return answer;
}

async function loadCards(statistics, question, stream, series) {
  let answer;
  try {
    answer = await getForShownJob("estimates", question);
  } catch (failure) {
    if (!(failure instanceof Refusal && failure.lasting)) throw failure; // the next poll tries again
    return statistics.forEach((statistic) => cards.get(statistic)?.fail(failure.message));
  }
  statistics.forEach((statistic, index) => {
    const rows = answer.estimates.filter((row) => row.job === stream.job && row.statistic === answer.statistics[index]);
    const drawn = series.map((one) => ({ ...one, points: rows.filter((row) => row.group === one.name).map(placed) }));
    cards.get(statistic)?.show(drawn);
    points = drawn[0].points;
  });
  moveCursor(cursor);
}

/** A row with its window in milliseconds. Releases that have no window stand in a row. */
function placed(row, index) {
  const [start, end] = row.window_end ? [row.window_start, row.window_end].map(Date.parse) : [index, index + 1];
  return { ...row, start, end };
}

async function loadRanks(scope, stream, series) {
  const { releases } = await getForShownJob("releases", { ...scope, last: 1 });
  const of = (name) => releases.find(({ job, group }) => (job ?? null) === stream.job && (group ?? null) === name);
  profiles = series.map((one) => ({ ...one, profile: of(one.name)?.profile ?? [] }));
  drawRanks(byId("ranks"), profiles);
}

async function poll() {
  try {
    if (!document.hidden || !status) await refresh();
  } finally {
    setTimeout(poll, POLL_MILLISECONDS);
  }
}

async function refresh() {
  try {
    status = await get("status");
    reachable = true;
  } catch {
    reachable = false;
  }
  render();
}

setUpBox(
  () => status?.forms ?? [],
  (statistic) => {
    choose({ added: cards.has(statistic) ? choice.added : [...choice.added, statistic] });
    cards.get(statistic).element.scrollIntoView({ block: "nearest" });
  },
);
new ResizeObserver(() => drawRanks(byId("ranks"), profiles)).observe(byId("ranks"));
poll();
