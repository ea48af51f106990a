// Numbers and times as people read them.

const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const rounded = (value) => threeDigits.format(value);

export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

export const partition = ({ k, m, l }) => `${k} × ${m} × ${l}`;

export const size = ({ rows, cols, dtype }) => `${rows} × ${cols} ${dtype}`;

export function duration(ms) {
  if (ms < 999.5) return `${rounded(ms)} ms`;
  if (ms < 120_000) return `${rounded(ms / 1000)} s`;
  return ms < 7_200_000 ? `${rounded(ms / 60_000)} min` : `${rounded(ms / 3_600_000)} h`;
}

export function bytes(n) {
  const power = Math.min(Math.floor(Math.log10(n) / 3), 6);
  return `${rounded(n / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB", "PB", "EB"][power]}`;
}

/** Rounding never turns "almost" into "always" or "never". */
export function percent(chance) {
  if (chance > 0.9999 && chance < 1) return "> 99.99 %";
  if (chance > 0 && chance < 0.0001) return "< 0.01 %";
  return `${Number((100 * chance).toFixed(2))} %`;
}

/** Local time, with the date unless that is today. */
export function moment(timestamp) {
  const time = new Date(timestamp);
  const isToday = time.toDateString() === new Date().toDateString();
  return time.toLocaleString([], { dateStyle: isToday ? undefined : "medium", timeStyle: "medium" });
}
