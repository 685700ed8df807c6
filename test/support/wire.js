'use strict';
// Byte-level ends for tests of the HTTP engine. Text is Latin-1.
const net = require('node:net');
const { onClose, rawServer } = require('./resources');

/** Collects what a socket receives. `until(pattern)` resolves to it once it fits, or the socket has ended. */
function recording(socket) {
  let [text, hasEnded, wake] = ['', false, () => {}];
  const end = () => ((hasEnded = true), wake());
  socket
    .on('error', () => {})
    .on('end', end)
    .on('close', end);
  socket.on('data', (bytes) => ((text += bytes.toString('latin1')), wake()));
  const until = async (pattern) => {
    const fits = typeof pattern === 'number' ? () => text.length >= pattern : () => pattern?.test(text);
    while (!hasEnded && !fits()) await new Promise((resolve) => (wake = resolve));
    return text;
  };
  const send = (more) => (socket.write(more, 'latin1'), socket);
  return Object.assign(socket, { until, send, all: () => until(undefined) });
}

function dial(port) {
  const socket = net.connect({ port, host: '127.0.0.1', noDelay: true });
  onClose(() => socket.destroy());
  return recording(socket);
}

/** Writes each part in a turn of its own, so that the peer reads it alone. */
async function dribble(socket, parts) {
  for (const part of parts) {
    if (socket.writable) socket.write(part);
    await new Promise(setImmediate);
  }
}

/**
 * A server that answers each request head with what `answer(head, socket, nth)` returns; `nth` counts on the
 * connection, from 1. A fixed text will do for `answer`. It reads past a body that has a Content-Length.
 * `seen` lists the heads.
 */
async function scripted(answer) {
  const seen = [];
  const server = await rawServer((socket) => {
    let [text, nth] = ['', 0];
    socket.on('data', (bytes) => {
      text += bytes.toString('latin1');
      for (let head; socket.writable && (head = /^[^]*?\r\n\r\n/.exec(text)?.[0]);) {
        const size = head.length + Number(/\ncontent-length: (\d+)/i.exec(head)?.[1] ?? 0);
        if (text.length < size) return;
        text = text.slice(size);
        seen.push(head);
        const reply = typeof answer === 'string' ? answer : answer(head, socket, ++nth);
        if (typeof reply === 'string') socket.write(reply, 'latin1');
      }
    });
  });
  const lines = () => seen.map((head) => head.slice(0, head.indexOf(' HTTP/')));
  return Object.assign(server, { seen, lines, url: `http://${server.address}` });
}

const ok = (body, lines = '') => `HTTP/1.1 200 OK\r\n${lines}Content-Length: ${body.length}\r\n\r\n${body}`;
const get = (url, lines = '') => `GET ${url} HTTP/1.1\r\nHost: h\r\n${lines}\r\n`;
const post = (url, lines = '') => `POST ${url} HTTP/1.1\r\nHost: h\r\n${lines}Content-Length: 4\r\n\r\nbody`;

module.exports = { recording, dial, dribble, scripted, ok, get, post };
