'use strict';
const { expectCalmInAnyWeather } = require('../support/weather');

test('every family of client is left alone through stalls, pauses, slow DNS and slow sites', () =>
  expectCalmInAnyWeather(2026, { rounds: 4 }));
