'use strict';
const { CLI, execute } = require('../support/child');
const { inline, script } = require('../routing/pac/support');

const card = (name, address) => `
  ip link add ${name} type veth peer name ${name}-end
  ip address add ${address} dev ${name}
  for end in ${name} ${name}-end; do ip link set $end addrgenmode none; ip link set $end up; done`;

test('myIpAddress() follows the real routing table, and sends no packet', async () => {
  // In a network namespace of its own, whose cards lead only to each other.
  const commands = `
    ask() { "$NODE" "$CLI" explain a.test | grep route:; }
    ${card('first', '192.0.2.1/24')}
    ${card('second', '198.51.100.1/24')}
    ip route add default dev second; ask
    ip route replace default dev first; ask
    ip route delete default; ip route add 10.0.0.0/8 dev second; ask
    awk '/first|second/ { sent += $11 } END { print "sent", sent }' /proc/net/dev`;
  const env = {
    PATH: `${process.env.PATH}:/usr/sbin:/sbin`,
    NODE: process.execPath,
    CLI,
    PROXYWIDE_PROXY: inline(script("return 'PROXY ' + myIpAddress() + ':1'")),
  };
  // The host name is the second source of addresses, and this one has only loopback.
  const isolated = ['--map-root-user', '--net', '--uts', 'sh', '-ec', `hostname localhost; ${commands}`];
  const { stdout, stderr } = await execute('unshare', isolated, { env });
  expect([stdout.match(/http:\S+|sent \d+/g), stderr]).toEqual([
    ['http://198.51.100.1:1', 'http://192.0.2.1:1', 'http://198.51.100.1:1', 'sent 0'],
    '',
  ]);
});
