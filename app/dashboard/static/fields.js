// Builds the controls that `forms.py` describes. Each builder gives {node, read, find}: `read` gives the value,
// or undefined when it is blank, and `find` follows the path of a fault to the field that it is about.
import { element, focusWithin, prose } from "./dom.js";

const SIMPLE = new Set(["number", "text", "choice", "flag"]);
const NONE = Object.freeze([]);
let serial = 0;

const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);
const isRecord = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
const isSimple = (control) => SIMPLE.has(control.kind);
const isTall = (control) =>
  ["record", "map"].includes(control.kind) ||
  (control.kind === "list" && !isSimple(control.item)) ||
  (control.kind === "either" && control.alternatives.some(isTall));

export function build(control, value, name) {
  return builders[control.kind](control, value === undefined ? control.default : value, name);
}

function blankWording(control) {
  if (control.nullable) return "Not set";
  return control.required || control.default === undefined ? "" : String(control.default);
}

function number(control, value, name) {
  const { min, max } = control;
  const step = control.whole ? 1 : "any";
  const node = element("input", { type: "number", step, min, max, value, "aria-label": name });
  node.placeholder = blankWording(control);
  return { node, read: () => (node.value === "" ? undefined : Number(node.value)) };
}

function text(control, value, name) {
  const node = element("input", { type: control.date ? "date" : "text", value, "aria-label": name });
  node.placeholder = blankWording(control);
  return { node, read: () => node.value || undefined };
}

function flag(control, value, name) {
  if (control.nullable) return choice({ ...control, choices: [[true, "Yes"], [false, "No"]] }, value, name);
  const node = element("input", { type: "checkbox", checked: value === true, "aria-label": name });
  return { node, read: () => node.checked };
}

/** The choices, with any present value that is not among them, so that opening a form never changes it. */
function choicesWith(control, values) {
  const others = values.filter((value) => value != null && !control.choices.some(([known]) => known === value));
  return [...control.choices, ...others.map((value) => [value, String(value)])];
}

function choice(control, value, name) {
  const choices = choicesWith(control, [value]);
  if (control.nullable) choices.unshift([undefined, "Not set"]);
  else if (value == null && choices.length !== 1) choices.unshift([undefined, "Choose…"]);
  const options = choices.map(([known, label]) => element("option", { selected: known === value }, label));
  const node = element("select", { "aria-label": name }, ...options);
  return { node, read: () => choices[node.selectedIndex][0] };
}

function ticks(control, value) {
  const values = value ?? [];
  const choices = choicesWith(control.item, values);
  const tick = (checked) => element("input", { type: "checkbox", checked });
  const boxes = choices.map(([known]) => tick(values.includes(known)));
  const node = element("div", { class: "ticks" });
  node.append(...boxes.map((box, index) => element("label", { class: "tick" }, box, choices[index][1])));
  // Where a blank means something of its own, an empty list has to be asked for.
  const none = tick(same(value, []));
  if (control.nullable && !control.least) node.append(element("label", { class: "tick" }, none, "None"));
  else if (!choices.length) node.append(element("span", { class: "help" }, "There is nothing to choose from."));
  node.addEventListener("change", ({ target }) => {
    for (const box of target === none ? boxes : [none]) box.checked = false;
  });
  const read = () => {
    const ticked = choices.map(([known]) => known).filter((_, index) => boxes[index].checked);
    if (!ticked.length) return none.checked || !control.nullable ? NONE : undefined;
    return [...values.filter((one) => ticked.includes(one)), ...ticked.filter((one) => !values.includes(one))];
  };
  return { node, read };
}

function lines(values, name) {
  const node = element("textarea", { rows: 2, placeholder: "One on each line", "aria-label": name }, values.join("\n"));
  const given = new Set(values);
  const read = () => node.value.split("\n").map((line) => (given.has(line) ? line : line.trim())).filter(Boolean);
  return { node, read };
}

/** Rows that can be added and removed. `make` builds one from its value and its name. */
function rows(values, make, name, { tall, most }) {
  const made = [];
  const add = element("button", { type: "button", class: "plain", "aria-label": `Add to ${name}` }, "+ Add");
  const node = element("div", { class: tall ? "items tall-items" : "items" }, add);
  const refresh = () => (add.hidden = most != null && made.length >= most);
  let count = 0;
  const append = (value) => {
    const label = `${name} ${++count}`;
    const row = make(value, label);
    const remove = element("button", { type: "button", class: "plain", "aria-label": `Remove ${label}` }, "×");
    row.box = element("div", { class: "item", role: "group", "aria-label": label }, row.node, remove);
    remove.addEventListener("click", () => {
      made.splice(made.indexOf(row), 1);
      row.box.remove();
      refresh();
      add.focus();
    });
    made.push(row);
    add.before(row.box);
    refresh();
    return row.box;
  };
  values.forEach(append);
  add.addEventListener("click", () => focusWithin(append(undefined)));
  return { node, made };
}

function list(control, value, name) {
  const values = Array.isArray(value) ? value : [];
  if (control.item.kind === "choice") return ticks(control, value);
  if (control.item.kind === "text" && !control.item.date) return lines(values, name);
  if (control.least === control.most && isSimple(control.item)) {
    return tuple({ items: Array(control.most).fill(control.item) }, values, name);
  }
  const start = values.length || !control.required ? values : Array.from({ length: control.least });
  const make = (item, label) => build(control.item, item, label);
  const { node, made } = rows(start, make, name, { tall: isTall(control), most: control.most });
  const read = () => made.map((row) => row.read() ?? (control.item.nullable ? null : undefined));
  return {
    node,
    read: () => read().filter((item) => item !== undefined),
    find: ([index, ...rest]) => within(made[index]?.find?.(rest), Number(index) + 1),
  };
}

function map(control, value, name) {
  const make = ([key, item] = [], label) => {
    const parts = { key: build(control.key, key, `${label}: name`), item: build(control.item, item, `${label}: value`) };
    parts.key.node.required = true;
    parts.key.node.placeholder = "Name";
    return { ...parts, node: element("div", { class: isTall(control.item) ? "keyed" : "pair" }, parts.key.node, parts.item.node) };
  };
  const { node, made } = rows(Object.entries(isRecord(value) ? value : {}), make, name, { tall: true });
  const read = () => {
    const keys = made.map((row) => row.key.read());
    made.forEach((row, index) => {
      const repeated = keys[index] !== undefined && keys.indexOf(keys[index]) < index;
      row.key.node.setCustomValidity(repeated ? "This name is given twice." : "");
    });
    return Object.fromEntries(made.map((row, index) => [keys[index], row.item.read() ?? null]));
  };
  const find = ([key, ...rest]) => within(made.find((row) => row.key.read() === key)?.item.find?.(rest), key);
  return { node, read, find };
}

function tuple(control, value, name) {
  const parts = control.items.map((item, index) => build(item, value?.[index], `${name} ${index + 1}`));
  const read = () => {
    const values = parts.map((part) => part.read());
    return values.every((one) => one === undefined) ? undefined : values.map((one) => one ?? null);
  };
  return { node: element("div", { class: "pair" }, ...parts.map((part) => part.node)), read };
}

function fits(control, value) {
  if (control.kind === "choice") return control.choices.some(([known]) => known === value);
  if (control.kind === "list" || control.kind === "tuple") return Array.isArray(value);
  if (control.kind === "map") return isRecord(value);
  if (control.kind === "record") {
    const field = (key) => control.fields.find(({ name }) => name === key);
    const agrees = (key) => field(key) && (field(key).kind !== "choice" || fits(field(key), value[key]));
    return isRecord(value) && Object.keys(value).every(agrees);
  }
  return typeof value === { number: "number", text: "string", flag: "boolean" }[control.kind];
}

/** One of several shapes, such as a number or `auto`. A fixed value is itself an entry of the menu. */
function either(control, value, name) {
  const wording = { number: "A number", text: "Text", flag: "Yes or no", list: "A list", tuple: "A range", map: "By name" };
  const ways = control.alternatives.flatMap((way) => {
    if (way.kind === "choice") return way.choices.map(([fixed, label]) => ({ label, now: fixed === value, read: () => fixed }));
    const now = fits(way, value);
    const label = wording[way.kind] ?? way.help ?? "Details";
    return [{ label, now, ...build(way, now ? value : undefined, `${name}: ${label.toLowerCase()}`) }];
  });
  if (control.nullable) ways.unshift({ label: "Not set", read: () => undefined });
  const menu = element("select", { "aria-label": name }, ...ways.map(({ label }) => element("option", {}, label)));
  menu.selectedIndex = Math.max(ways.findIndex(({ now }) => now), 0);
  const node = element("div", { class: "keyed" }, menu);
  const show = () => {
    menu.nextSibling?.remove();
    menu.after(ways[menu.selectedIndex].node ?? "");
  };
  menu.addEventListener("change", show);
  show();
  return { node, read: () => ways[menu.selectedIndex].read() };
}

/** What a field sends. Undefined leaves it to the service, which fills in the default or asks for it. */
function sent(control, value, first) {
  const empty = same(value, []) || (control.kind === "map" && same(value, {}));
  if (value !== undefined && (!empty || value === NONE || same(value, first))) return value;
  if (control.nullable) return control.required || control.default != null ? null : undefined;
  return value;
}

/** A control with its label and help. A group that may be left out gets a box that switches it on. */
function labelled(control, given) {
  const value = given === undefined ? control.default : given;
  const built = build(control, value, control.label);
  const id = `field-${++serial}`;
  const help = control.help && element("p", { class: "help", id: `${id}-help` }, ...prose(control.help));
  let read = built.read;
  let node;
  if (built.node.matches("input, select, textarea")) {
    built.node.id = id;
    built.node.removeAttribute("aria-label");
    built.node.required = control.required && !control.nullable && control.kind !== "flag";
    if (help) built.node.setAttribute("aria-describedby", help.id);
    const isBox = built.node.type === "checkbox";
    const label = element("label", { for: id, class: isBox && "tick" }, isBox && built.node, control.label);
    node = element("div", { class: "field" }, label, !isBox && built.node, help);
  } else if (control.kind === "record" && control.nullable) {
    const box = element("input", { type: "checkbox", checked: value != null });
    const body = element("fieldset", {}, built.node);
    const show = () => (body.hidden = body.disabled = !box.checked);
    box.addEventListener("change", show);
    show();
    read = () => (box.checked ? built.read() : undefined);
    const legend = element("legend", {}, element("label", { class: "tick" }, box, control.label));
    node = element("fieldset", { class: "group" }, legend, help, body);
  } else {
    const parts = isTall(control) ? [help, built.node] : [built.node, help];
    node = element("fieldset", { class: isTall(control) && "group" }, element("legend", {}, control.label), ...parts);
  }
  return { control, node, value, read: () => sent(control, read(), value), find: built.find };
}

const within = (found, name) => found && { node: found.node, label: `${name} / ${found.label}` };

function record(control, value, name) {
  const fields = control.fields.map((field) => labelled(field, value?.[field.name]));
  const untouched = ({ control, value }) => same(value ?? null, control.default ?? null);
  // A group with nothing common in it is itself folded away, and needs no second fold.
  const folds = !name || control.fields.some((field) => !field.advanced);
  const folded = fields.filter((field) => folds && field.control.advanced && untouched(field));
  const inOrder = (some) => [false, true].flatMap((tall) => some.filter((field) => isTall(field.control) === tall));
  const nodes = (some) => inOrder(some).map(({ node }) => node);
  const more =
    folded.length > 0 &&
    element("details", {}, element("summary", {}, "More settings"), element("div", { class: "fields" }, ...nodes(folded)));
  return {
    node: element("div", { class: "fields" }, ...nodes(fields.filter((field) => !folded.includes(field))), more),
    read: () => Object.fromEntries(fields.map((field) => [field.control.name, field.read()])),
    find: ([name, ...rest]) => {
      const field = fields.find(({ control }) => control.name === name);
      return field && (within(field.find?.(rest), field.control.label) ?? { node: field.node, label: field.control.label });
    },
  };
}

const builders = { number, text, flag, choice, list, map, tuple, either, record };
