'use strict';
// The program under measurement. It fails if any response came by another route than `from`.
const { client, url, from, atOnce, warmUp, duration, headers, isPeer } = JSON.parse(process.argv[2]);

function check(seen) {
  if (seen !== from) throw new Error(seen === '127.0.0.1' ? 'goes direct' : 'no answer from the origin');
}

const send =
  client === 'fetch'
    ? async () => {
        const response = await fetch(url);
        await response.text();
        check(response.headers.get('x-from'));
      }
    : () =>
        new Promise((resolve, reject) => {
          const onResponse = (response) =>
            response.resume().on('end', () => resolve(response.headers['x-from']));
          require(client).get(url, { headers }, onResponse).on('error', reject);
        }).then(check);

/** Some peers lose a new tunnel now and then. They may try again, so that their speed can still be told. */
const request = (left = isPeer ? 3 : 0) =>
  send().catch((error) =>
    left > 0 && error.code === 'ECONNRESET' ? request(left - 1) : Promise.reject(error),
  );

/** Requests a second, and this process's CPU time for each in microseconds. */
async function measure(ms) {
  const [started, before] = [performance.now(), process.cpuUsage()];
  let count = 0;
  const work = async () => {
    for (; performance.now() - started < ms; count++) await request();
  };
  await Promise.all(Array.from({ length: atOnce }, work));
  const { user, system } = process.cpuUsage(before);
  return { rate: (count * 1000) / (performance.now() - started), cpu: (user + system) / count };
}

async function main() {
  if (!duration) return request();
  await measure(warmUp);
  return measure(duration);
}

main().then(
  (figures) => process.stdout.write(JSON.stringify(figures ?? {}), () => process.exit()),
  (error) => process.stdout.write((error.cause ?? error).code ?? error.message, () => process.exit(1)),
);
