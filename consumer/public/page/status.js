// The parts of the page that say how things stand: the heading, the notice and the empty page.

import { byId, html, update } from "./dom.js";
import { exactDuration, number, roughDuration, windowSpan } from "./words.js";

export const nameOf = (stream) => stream.job ?? "Releases";

/** `status` is the worker's last answer, if there was one; `reachable`, whether it still answers. */
export function showStatus(status, stream, reachable) {
  byId("empty").hidden = Boolean(stream);
  byId("stream").hidden = !stream;
  const age = stream?.window_end && roughDuration((Date.parse(status.time) - Date.parse(stream.window_end)) / 1000);
  const [tone, notice] = noticeFor(status, stream, reachable, age) ?? [];
  byId("notice").hidden = !notice;
  byId("notice").className = `notice ${tone}`;
  update(byId("notice"), [notice]);
  if (!stream) return showEmpty(status, reachable);

  const outdated = !reachable || Boolean(status.trouble) || stream.stale;
  document.title = `${nameOf(stream)} · symnorm`;
  byId("stream").classList.toggle("outdated", outdated);
  update(byId("job"), [nameOf(stream)]);
  byId("freshness").className = `badge ${outdated ? tone : "good"}`;
  byId("freshness").textContent = !outdated ? "Live" : tone === "bad" ? "Offline" : "Stale";
  const facts = [
    stream.window_seconds && `${exactDuration(stream.window_seconds)} windows`,
    `ε = ${number(stream.epsilon)}, δ = ${number(stream.delta)} each`,
    age && reachable && `the latest ended ${age} ago`,
  ];
  update(byId("facts"), facts.filter(Boolean).flatMap((fact) => [html("span", {}, fact), " "]));
  update(byId("legend"), [`A band holds the true value with ${number(status.confidence * 100)}% confidence.`]);
}

function noticeFor(status, stream, reachable, age) {
  if (!stream) return null;
  if (!reachable) return ["bad", "The query worker does not answer. These are the last figures it gave; retrying."];
  if (status.trouble) return ["bad", `The worker cannot reach new releases, and is retrying: ${status.trouble}`];
  if (stream.stale) return ["warn", `Releases have stopped arriving. These figures are from a window that ended ${age} ago.`];
  if (status.missing_topics.length) return ["warn", `Waiting for the topic ${status.missing_topics.join(", ")}.`];
  return null;
}

function showEmpty(status, reachable) {
  const [title, text] = !reachable
    ? ["The query worker does not answer", "This page keeps trying."]
    : status.trouble
      ? ["Not ready yet", `${status.trouble[0].toUpperCase()}${status.trouble.slice(1)}.`]
      : ["Waiting for the first release", "A window is released once it has ended and its grace has passed. It will appear here by itself."];
  update(byId("empty-title"), [title]);
  update(byId("empty-text"), [text]);
}

/** Name the window whose figures the cards show. */
export function showMoment(point, isLatest) {
  update(byId("moment"), [
    point?.window_end && (isLatest ? "Latest window " : "Window "),
    point?.window_end && html("strong", {}, windowSpan(point.start, point.end)),
    point?.incomplete && html("span", { class: "badge warn", title: "Some of this window's events were lost" }, "incomplete"),
  ]);
}
