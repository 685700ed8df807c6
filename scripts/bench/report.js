'use strict';

const quantile = (values, share) => values.toSorted((a, b) => a - b)[Math.round((values.length - 1) * share)];
const median = (values) => quantile(values, 0.5);
const round = (value) => (value >= 100 ? Math.round(value).toLocaleString('en') : value.toPrecision(3));

/** The median, and half the distance between the quartiles as a share of it. */
function summary(values) {
  const spread = (quantile(values, 0.75) - quantile(values, 0.25)) / 2 / median(values);
  return `${round(median(values))} ±${Math.round(spread * 100)}%`;
}

function printTable(title, [head, ...rows]) {
  const lines = [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`);
  console.log(`\n## ${title}\n\n${lines.join('\n')}`);
}

module.exports = { median, round, summary, printTable };
