// The status page. Names and values only ever reach it as text, never as markup.

/**
 * @typedef {{table: string, key: string, kind: string, columns: string[]}} Sample
 * @typedef {{name: string, state: string, rows: number, reason: string | null,
 *   current_as_of: string | null, drift: number, unrepaired: number, unrepaired_samples: Sample[]}} Table
 * @typedef {{master: {state: string, since: string | null, error: string | null},
 *   feed: {state: string, lag_seconds: number, error: string | null},
 *   audit: {checked: number, wrong: number},
 *   pending_commits: {unresolved: number, error: string | null},
 *   rules: {errors: string[], includes_nothing: boolean},
 *   tables: Table[], storage_error: string | null, fleet?: Fleet, version: string}} Status
 * @typedef {{name: string, member: string, error: string | null, retained_bytes: number | null,
 *   members: {name: string, role: string, version: string, lag_seconds: number}[]}} Fleet
 * @typedef {{id: number, state: string, tables: string[], compared: number, total: number,
 *   inserted: number, updated: number, deleted: number, speed: number, dry_run: boolean,
 *   error: string | null, samples: Sample[]}} Job
 * @typedef {{statement: string, local: number, local_seconds: number, passed: number, passed_seconds: number,
 *   refused: number, reasons: {reason: string, remedy: string}[]}} Statement
 */

const POINTS = 60;
const STATEMENTS = 50;
const DRIFTED = 100;
const READS = ["get_row", "list_rows", "query", "count", "reads"];
/** @type {Record<string, string>} */
const TONES = {
  up: "good", following: "good", ready: "good", done: "good", relay: "good",
  catching_up: "warn", filling: "warn", skipped: "warn",
  down: "bad", failed: "bad", refused: "bad",
};
/** How far the sidecar's clock is ahead of the browser's, in milliseconds. */
let skew = 0;

/** @type {(id: string) => HTMLElement} */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(id: string) => HTMLInputElement} */
const field = (id) => /** @type {HTMLInputElement} */ (element(id));
/** @type {(value: number) => string} */
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : 0 });
/** @type {(value: number) => string} */
const rounded = (value) =>
  value < 1e6 ? number(value) : value.toLocaleString("en", { notation: "compact", compactDisplay: "long", maximumFractionDigits: 1 });
/** @type {(job: Job) => number} */
const drift = (job) => job.inserted + job.updated + job.deleted;

/** @type {(node: Element, text: string, className?: string) => void} */
function put(node, text, className = "") {
  // Writing the same text again would end a selection, and have a screen reader repeat it.
  if (node.textContent !== text) node.textContent = text;
  node.className = className;
}

/** @type {(time: string | null) => string} */
function since(time) {
  if (time === null) return "–";
  const seconds = Math.max(0, (Date.now() + skew - Date.parse(time)) / 1000);
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

/** @type {(method: string, path: string, body?: object) => Promise<string>} */
async function call(method, path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) };
  const signal = AbortSignal.timeout(method === "GET" ? 10_000 : 60_000);
  const response = await fetch(path, { method, headers, signal, body: body && JSON.stringify(body) });
  const ahead = Date.parse(response.headers.get("date") ?? "") - Date.now();
  skew = Math.abs(ahead) > 3000 ? ahead : 0;
  if (!response.ok) throw new Error((await response.json()).detail, { cause: response.status });
  return response.text();
}

/** @type {(error: unknown) => string} */
const message = (error) => (error instanceof Error ? error.message : String(error));

/** @type {(alert: string, action: () => Promise<unknown>) => Promise<void>} */
async function attempt(alert, action) {
  element(alert).textContent = await action().then(() => "", message);
}

/**
 * Keeps a row for each item. Rows that stay are reused, so that they keep the focus.
 * @type {<T>(body: string, items: T[], key: (item: T) => string,
 *   fill: (cells: HTMLCollection, item: T) => void) => void}
 */
function list(body, items, key, fill) {
  const section = /** @type {HTMLTableSectionElement} */ (element(body));
  const wanted = new Set(items.map(key));
  [...section.rows].filter((row) => !wanted.has(row.dataset.key ?? "")).forEach((row) => row.remove());
  const known = new Map([...section.rows].map((row) => [row.dataset.key, row]));
  const headings = [...(section.parentElement?.querySelectorAll("th") ?? [])];
  items.forEach((item, at) => {
    const row = known.get(key(item)) ?? document.createElement("tr");
    if (section.rows[at] !== row) section.insertBefore(row, section.rows[at] ?? null);
    row.dataset.key = key(item);
    headings.slice(row.cells.length).forEach((heading) => (row.insertCell().dataset.label = heading.textContent ?? ""));
    fill(row.cells, item);
  });
}

/** @type {(id: string, options: [string, string][]) => void} */
function offer(id, options) {
  const select = /** @type {HTMLSelectElement} */ (element(id));
  if ([...select.options].map((option) => option.value).join("\0") === options.map(([, value]) => value).join("\0") && select.length) return;
  const chosen = select.value;
  select.replaceChildren(...options.map(([text, value]) => new Option(text, value, false, value === chosen)));
}

/** @type {(status: Status) => [string, string]} */
function verdict({ master, feed, pending_commits: pending, rules, tables, storage_error, fleet }) {
  const count = (/** @type {string} */ state) => tables.filter((table) => table.state === state).length;
  const unrepaired = tables.reduce((rows, table) => rows + table.unrepaired, 0);
  if (storage_error) return [`The local store has failed: ${storage_error}`, "bad"];
  if (master.state === "down") return ["The master is down: reads may be stale, and writes are refused", "bad"];
  if (fleet?.error) return [`Fleet ${fleet.name}: ${fleet.error}`, "bad"];
  if (count("failed")) return [`Copying failed for ${count("failed")} of ${tables.length} tables`, "bad"];
  if (unrepaired) return [`A verify found drift in ${number(unrepaired)} of the rows; a resync repairs it`, "bad"];
  if (rules.includes_nothing) return ["--table matches none of the master's tables", "bad"];
  if (count("filling")) return [`Copying ${count("filling")} of ${tables.length} tables`, "warn"];
  if (feed.state === "down" || feed.state === "catching_up") return ["The change feed is behind", "warn"];
  if (pending.unresolved) return [`The copy lacks ${number(pending.unresolved)} of the writes: ${pending.error}`, "warn"];
  if (rules.errors.length) return ["A rule in the configuration does not fit the master's tables", "warn"];
  const oldest = tables.flatMap((table) => table.current_as_of ?? []).sort()[0];
  return oldest ? [`The copy equalled the master ${since(oldest)} ago`, "good"] : ["No table is copied", "warn"];
}

/** @type {(fleet: Fleet) => void} */
function showFleet({ name, member, retained_bytes: retained, members }) {
  const slot = retained === null ? "" : ` Its slot holds ${number(retained / 2 ** 20)} MiB of WAL.`;
  put(element("fleet-note"), `This is ${member}, in fleet ${name}.${slot}`, "note");
  // Two members may have been given one name.
  list("members", [...members.entries()], ([at]) => String(at), (cells, [, { name, role, version, lag_seconds: lag }]) => {
    put(cells[0], name);
    put(cells[1], role, TONES[role]);
    put(cells[2], version);
    put(cells[3], `${number(lag)} s`, lag > 1 ? "number warn" : "number");
  });
}

/** @type {(table: Table) => number} */
function urgency({ state, unrepaired, reason }) {
  if (state === "failed" || unrepaired) return 2;
  return state === "ready" && !reason ? 0 : 1;
}

/**
 * Those that need attention come first.
 * @type {(tables: Table[]) => void}
 */
function showTables(tables) {
  const sought = field("find").value.trim().toLowerCase();
  const found = tables.filter(({ name, state }) => name.toLowerCase().includes(sought) || state === sought);
  list("tables", found.toSorted((a, b) => urgency(b) - urgency(a)), (table) => table.name, (cells, table) => {
    const notes = [table.unrepaired ? `${number(table.unrepaired)} unrepaired` : null, table.reason];
    put(cells[0], table.name);
    put(cells[1], table.state, TONES[table.state]);
    put(cells[2], number(table.rows), "number");
    put(cells[3], since(table.current_as_of), "number");
    put(cells[4], number(table.drift), `number ${table.unrepaired ? "bad" : table.drift ? "warn" : ""}`);
    put(cells[5], notes.filter(Boolean).join("; "), table.unrepaired ? "note bad" : "note");
  });

  const counts = ["failed", "skipped", "filling", "ready"].flatMap((state) => {
    const count = tables.filter((table) => table.state === state).length;
    return count ? `${count} ${state}` : [];
  });
  put(element("tables-note"), sought ? `${found.length} of ${tables.length} tables` : counts.join(", "), "note");
}

/**
 * The rows that are known to be wrong, and then those that the latest resyncs have repaired.
 * @type {(tables: Table[], jobs: Job[]) => void}
 */
function showDrift(tables, jobs) {
  const repairs = jobs.filter((job) => !job.dry_run).toReversed();
  const all = [
    ...tables.flatMap((table) => table.unrepaired_samples.map((sample) => ({ ...sample, job: 0 }))),
    ...repairs.flatMap((job) => job.samples.map((sample) => ({ ...sample, job: job.id }))),
  ];
  const shown = all.slice(0, DRIFTED);
  const total = [...tables.map((table) => table.unrepaired), ...repairs.map(drift)].reduce((a, b) => a + b, 0);

  element("drift").hidden = !shown.length;
  put(element("drift-note"), total > shown.length ? `${shown.length} of ${number(total)} are listed.` : "", "note");
  list("drifted", [...shown.entries()], ([at]) => String(at), (cells, [, { table, key, kind, columns, job }]) => {
    [table, key, kind, columns.join(", ")].forEach((text, at) => put(cells[at], text));
    put(cells[4], job ? `by resync ${job}` : "not yet", job ? "good" : "bad");
  });
}

/** @type {(status: Status) => void} */
function showStatus({ master, feed, audit, rules, tables, fleet, version }) {
  element("fleet").hidden = !fleet;
  if (fleet) showFleet(fleet);
  element("version").textContent = version;
  put(element("master"), master.state, `state ${TONES[master.state]}`);
  put(element("master-note"), master.error ?? `for ${since(master.since)}`, "note");
  put(element("feed"), feed.state.replace("_", " "), `state ${TONES[feed.state] ?? ""}`);
  put(element("feed-note"), feed.error ?? (feed.state === "off" ? "resyncs keep the copy current" : ""), "note");
  element("audit-tile").hidden = feed.state === "off";
  const figure = `${rounded(audit.wrong)} wrong in ${rounded(audit.checked)} checked`;
  put(element("audit"), audit.checked ? figure : "nothing checked", `state ${audit.wrong ? "bad" : audit.checked ? "good" : ""}`);
  element("rules").hidden = !rules.errors.length;
  put(element("rule-errors"), rules.errors.join("\n"), "error");
  showTables(tables);
  field("find").oninput = () => showTables(tables);
  /** @type {[string, string][]} */
  const ready = tables.filter((table) => table.state === "ready").map(({ name }) => [name, name]);
  offer("resync-table", [["all tables", ""], ...ready]);
  offer("browse-table", ready);
}

/** @type {(cell: Element, job: Job) => void} */
function showControls(cell, job) {
  if (job.state !== "running") return put(cell, job.error ?? "", "note");
  const path = `v1/resyncs/${job.id}`;
  /** @type {[string, () => Promise<string>][]} */
  const controls = [
    ["Slower", () => call("PATCH", path, { speed: job.speed / 2 })],
    ["Faster", () => call("PATCH", path, { speed: Math.min(1, job.speed * 2) })],
    ["Cancel", () => call("DELETE", path)],
  ];
  controls.forEach(([textContent, action], at) => {
    const button = cell.children[at] ?? cell.appendChild(document.createElement("button"));
    Object.assign(button, { textContent, onclick: () => attempt("resync-error", action).then(refresh) });
  });
}

/** @type {(jobs: Job[]) => void} */
function showJobs(jobs) {
  const shown = jobs.toReversed().filter((job, at) => at < 5 || job.state === "running");
  list("jobs", shown, (job) => `${job.id}`, (cells, job) => {
    const scope = job.tables.length > 3 ? `${job.tables.length} tables` : job.tables.join(", ") || "all tables";
    put(cells[0], `${job.id}: ${job.dry_run ? "verify" : "resync"} ${scope}`);
    put(cells[1], job.state, TONES[job.state]);
    const bar = cells[2].firstChild ?? cells[2].appendChild(document.createElement("progress"));
    Object.assign(bar, { ariaLabel: "Progress", value: job.state === "done" ? 1 : job.compared / (job.total || 1) });
    put(cells[3], number(job.compared), "number");
    put(cells[4], number(drift(job)), drift(job) ? "number warn" : "number");
    put(cells[5], `${number(job.speed * 100)}%`, "number");
    showControls(cells[6], job);
  });
}

/** @type {(report: {enabled: boolean, statements: Statement[]}) => void} */
function showStatements({ enabled, statements }) {
  /** @type {(seconds: number, count: number) => string} */
  const mean = (seconds, count) => (count ? `${number((1000 * seconds) / count)} ms` : "–");
  element("front").hidden = !enabled;
  list("statements", statements.slice(0, STATEMENTS), (entry) => entry.statement, (cells, entry) => {
    put(cells[0], entry.statement, "note");
    put(cells[1], number(entry.local), "number");
    put(cells[2], mean(entry.local_seconds, entry.local), "number");
    put(cells[3], number(entry.passed), "number");
    put(cells[4], mean(entry.passed_seconds, entry.passed), "number");
    put(cells[5], number(entry.refused), entry.refused ? "number warn" : "number");
    put(cells[6], entry.reasons.map(({ reason, remedy }) => `${reason} (${remedy})`).join("; "), "note");
  });
}

/** @type {Record<string, number[]>} */
const series = { reads: [], hits: [], lag: [], repairs: [] };
/** @type {Record<string, number> | undefined} */
let counted;

/** @type {(id: string, value: number, unit: string) => void} */
function chart(id, value, unit) {
  const values = (series[id] = [...series[id], value || 0].slice(-POINTS));
  const [, caption, svg] = element(id).children;
  const top = Math.max(...values, unit === "%" ? 100 : 1);
  const line = document.createElementNS(svg.namespaceURI, "polyline");
  const step = 100 / Math.max(1, values.length - 1);
  line.setAttribute("points", values.map((point, at) => `${at * step},${100 - (100 * point) / top}`).join(" "));
  Object.entries({ viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" }).forEach(([name, text]) => svg.setAttribute(name, text));
  svg.replaceChildren(line);
  put(caption, Number.isNaN(value) ? "–" : `${number(value)}${unit}`);
}

/** @type {(metrics: string, status: Status) => void} */
function showCharts(metrics, { feed }) {
  const lines = metrics.split("\n");
  /** @type {(...starts: string[]) => number} */
  const sum = (...starts) =>
    lines
      .filter((line) => starts.some((start) => line.startsWith(`nearcopy_${start}`)))
      .reduce((total, line) => total + Number(line.split(" ").at(-1)), 0);
  /** @type {Record<string, number>} */
  const now = {
    seconds: performance.now() / 1000,
    reads: sum("pg_local_total", ...READS.map((route) => `request_duration_seconds_count{route="${route}"}`)),
    hits: sum("cache_hits_total"),
    misses: sum("cache_misses_total"),
    repairs: sum('rows_applied_total{cause="repair"}', 'rows_applied_total{cause="resync"}'),
  };
  const gain = (/** @type {string} */ name) => Math.max(0, now[name] - (counted ?? now)[name]);
  chart("reads", gain("reads") / gain("seconds"), "/s");
  chart("hits", (100 * gain("hits")) / (gain("hits") + gain("misses")), "%");
  chart("lag", feed.state === "off" ? NaN : feed.lag_seconds, " s");
  chart("repairs", gain("repairs") / gain("seconds"), "/s");
  counted = now;
}

/** @type {(path: string) => Promise<string | undefined>} */
const ifAllowed = (path) => call("GET", path).catch((error) => (error.cause === 403 ? undefined : Promise.reject(error)));

/** @type {() => Promise<void>} */
async function refresh() {
  try {
    const optional = ["v1/resyncs", "metrics", "v1/statements"].map(ifAllowed);
    const [text, resyncs, metrics, statements] = await Promise.all([call("GET", "v1/status"), ...optional]);
    const [status, jobs] = [JSON.parse(text), resyncs ? JSON.parse(resyncs).resyncs : []];
    showStatus(status);
    showJobs(jobs);
    showDrift(status.tables, jobs);
    if (statements) showStatements(JSON.parse(statements));
    if (metrics) showCharts(metrics, status);
    put(element("verdict"), ...verdict(status));
    showLogin(false);
  } catch (error) {
    const refused = error instanceof Error && error.cause === 401;
    put(element("verdict"), refused ? "" : `The sidecar does not answer: ${message(error)}`, "bad");
    if (refused) showLogin(true);
  }
}

/** @type {(shown: boolean) => void} */
function showLogin(shown) {
  const appears = shown && element("login").hidden;
  element("login").hidden = !shown;
  document.querySelector("main")?.toggleAttribute("hidden", shown);
  element("login-error").textContent = shown && sessionStorage.getItem("token") ? "That token is not valid." : "";
  if (appears) field("token").focus();
}

/**
 * Parses a page so that numbers keep every digit, in browsers that can.
 * @type {(text: string) => {rows: Record<string, unknown>[], next: string | null}}
 */
function parsePage(text) {
  const raw = Reflect.get(JSON, "rawJSON");
  /** @type {(key: string, value: unknown, context?: {source: string}) => unknown} */
  const exact = (_key, value, context) => (typeof value === "number" && raw && context ? raw(context.source) : value);
  return JSON.parse(text, exact);
}

/** How many have been asked, so that a late answer to an earlier one is dropped. */
let queries = 0;

/** @type {(after: string | null) => Promise<void>} */
async function browse(after) {
  const query = new URLSearchParams({ filter: field("filter").value, order: field("order").value, limit: "25" });
  element("params").querySelectorAll("input").forEach((input) => query.append("param", input.value));
  const path = `v1/tables/${encodeURIComponent(field("browse-table").value)}`;
  const table = /** @type {HTMLTableElement} */ (element("rows"));
  // The rows of an earlier query must never pass for the answer to this one.
  table.replaceChildren();
  element("plan").textContent = "";
  element("next").hidden = true;

  const turn = ++queries;
  const [page, plan] = await Promise.all([call("POST", `${path}/query?${query}`, { after }), call("POST", `${path}/explain?${query}`, {})]);
  if (turn !== queries) return;
  const { rows, next } = parsePage(page);
  element("plan").textContent = JSON.parse(plan).plan;
  const [head, body] = [table.createTHead().insertRow(), table.createTBody()];
  Object.keys(rows[0] ?? {}).forEach((name) => put(head.appendChild(document.createElement("th")), name));
  for (const values of rows.length ? rows.map(Object.values) : [["No rows match."]]) {
    const row = body.insertRow();
    values.forEach((value) => put(row.insertCell(), typeof value === "string" ? value : JSON.stringify(value), value === null ? "null" : ""));
  }
  Object.assign(element("next"), { hidden: !next, onclick: () => attempt("browse-error", () => browse(next)) });
}

/** @type {(id: string, action: (event: SubmitEvent) => unknown) => void} */
function onSubmit(id, action) {
  element(id).onsubmit = (event) => {
    event.preventDefault();
    action(event);
  };
}

onSubmit("login", () => {
  sessionStorage.setItem("token", field("token").value.trim());
  refresh();
});
onSubmit("browse", () => attempt("browse-error", () => browse(null)));
onSubmit("resync", ({ submitter }) => {
  const tables = [field("resync-table").value].filter(Boolean);
  const options = { tables, speed: Number(field("resync-speed").value), dry_run: submitter?.id !== "repair" };
  attempt("resync-error", () => call("POST", "v1/resyncs", options)).then(refresh);
});
element("filter").oninput = () => {
  const [params, wanted] = [element("params"), field("filter").value.replace(/"[^"]*"/g, "").split("?").length - 1];
  while (params.children.length > wanted) params.lastChild?.remove();
  while (params.children.length < wanted) {
    const label = params.appendChild(document.createElement("label"));
    label.append(`Value ${params.children.length}`, Object.assign(document.createElement("input"), { size: 10 }));
  }
};

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
