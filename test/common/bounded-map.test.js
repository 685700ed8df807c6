'use strict';
const { BoundedMap } = require('../../src/common/bounded-map');

test('keeps what is in use, and no more than twice its limit', () => {
  const map = new BoundedMap(10);
  map.set('used', true);
  for (let key = 0; key < 1000; key++) {
    map.set(key, true);
    expect(map.get('used')).toBe(true);
  }
  const kept = Array.from({ length: 1000 }, (_, key) => key).filter((key) => map.get(key));
  expect(Math.min(...kept)).toBeGreaterThanOrEqual(980);
});
