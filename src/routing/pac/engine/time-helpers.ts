/**
 * `weekdayRange`, `dateRange` and `timeRange`, as source text for the sandbox. Browsers make the two ends of a
 * range by setting the fields of a `Date` in the order of the arguments, and scripts are tested against that.
 * So we do too, oddities included: an end of "FEB" is 31 February, and so 3 March.
 */
export const TIME_HELPERS = String.raw`
(function (global) {
  var DAYS = ['SUN', 'MON', 'TUE', 'WED', 'THU', 'FRI', 'SAT'];
  var MONTHS = ['JAN', 'FEB', 'MAR', 'APR', 'MAY', 'JUN', 'JUL', 'AUG', 'SEP', 'OCT', 'NOV', 'DEC'];
  var FIELDS = ['FullYear', 'Month', 'Date', 'Hours', 'Minutes', 'Seconds'];

  // Calls a helper with its arguments less a final 'GMT', and a clock in the zone that was asked for.
  function zoned(helper) {
    return function (...args) {
      if (args.length === 0) return false;
      var now = new Date(), isGmt = args[args.length - 1] == 'GMT';
      return helper(isGmt ? args.slice(0, -1) : args, {
        now: now,
        read: function (field) { return now[(isGmt ? 'getUTC' : 'get') + field](); },
        // The moment whose local fields are what the clock shows.
        shown: function () {
          var moment = new Date(+now);
          if (isGmt) for (var field of FIELDS) moment['set' + field](moment['getUTC' + field]());
          return moment;
        },
      });
    };
  }
  // A range that ends before it starts wraps around, as FRI to MON does.
  function within(from, value, to) {
    return from <= to ? from <= value && value <= to : value >= from || value <= to;
  }
  function datePart(arg) {
    var number = parseInt(arg);
    if (isNaN(number)) return { field: 'Month', value: MONTHS.indexOf(String(arg)) };
    return { field: number > 31 ? 'FullYear' : 'Date', value: number };
  }
  function withParts(date, parts) {
    for (var part of parts) date['set' + part.field](part.value);
    return date;
  }
  function atTime(now, time, lastSecond) {
    var date = new Date(+now), seconds = time.length === 3 ? time[2] : lastSecond;
    date.setSeconds(seconds);
    date.setHours(time[0]);
    date.setMinutes(time[1]);
    return date;
  }

  global.weekdayRange = zoned(function (args, clock) {
    var from = DAYS.indexOf(String(args[0])), to = args.length === 2 ? DAYS.indexOf(String(args[1])) : from;
    return from >= 0 && to >= 0 && within(from, clock.read('Day'), to);
  });

  global.dateRange = zoned(function (args, clock) {
    var parts = args.map(datePart), half = parts.length >> 1, year = clock.now.getFullYear();
    if (parts.length === 1) return clock.read(parts[0].field) === parts[0].value;
    var from = withParts(new Date(year, 0, 1, 0, 0, 0), parts.slice(0, half));
    var to = withParts(new Date(year, 11, 31, 23, 59, 59), parts.slice(half));
    if (parts.length === 2 && parts[0].field === 'Date') {
      for (var end of [from, to]) end.setMonth(clock.now.getMonth());
    }
    return within(from, clock.shown(), to);
  });

  global.timeRange = zoned(function (args, clock) {
    var hour = clock.read('Hours'), half = args.length / 2, now = clock.now;
    if (args.length === 1) return hour == args[0];
    // Hours alone do not wrap around midnight.
    if (half === 1) return args[0] <= hour && hour <= args[1];
    if (half !== 2 && half !== 3) throw 'timeRange: bad number of arguments';
    return within(atTime(now, args.slice(0, half), now.getSeconds()), clock.shown(), atTime(now, args.slice(half), 59));
  });
})(globalThis);
`;
