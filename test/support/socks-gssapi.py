"""A SOCKS5 proxy that takes only GSSAPI (RFC 1961), by the system's library.

Usage: PORT SOURCE_ADDRESS LEVEL FORM. It names LEVEL as its protection. FORM says how a client must ask for one:
"lenient" is any wrapped message, "strict" one wrapped byte, and "nec" one bare byte.
"""
import select
import socket
import socketserver
import struct
import sys

import gssapi

PORT, SOURCE, LEVEL, FORM = int(sys.argv[1]), sys.argv[2], bytes([int(sys.argv[3])]), sys.argv[4]


class Client(socketserver.BaseRequestHandler):
    def read(self, size):
        return self.request.recv(size, socket.MSG_WAITALL)

    def receive(self, kind):
        version, got, size = struct.unpack("!BBH", self.read(4))
        assert (version, got) == (1, kind)
        return self.read(size)

    def send(self, kind, token):
        self.request.sendall(struct.pack("!BBH", 1, kind, len(token)) + token)

    def log_in(self):
        context = gssapi.SecurityContext(usage="accept")
        while not context.complete:
            self.send(1, context.step(self.receive(1)) or b"")
        asked = self.receive(2)
        if FORM != "nec" and len(asked) > 1:
            asked = context.unwrap(asked).message
        elif FORM != "nec":
            asked = b""
        if not asked or (len(asked) > 1 and FORM != "lenient"):
            print("bad level", flush=True)
            return False
        print(context.initiator_name, context.target_name, flush=True)
        self.send(2, LEVEL if FORM == "nec" else context.wrap(LEVEL, False).message)
        return True

    def handle(self):
        if 1 not in self.read(self.read(2)[1]):
            print("no method", flush=True)
            return self.request.sendall(b"\5\xff")
        self.request.sendall(b"\5\1")
        if not self.log_in():
            return self.request.sendall(b"\1\xff")
        # Every name stands for loopback.
        self.read(4 if self.read(4)[3] == 1 else self.read(1)[0])
        (port,) = struct.unpack("!H", self.read(2))
        with socket.create_connection(("127.0.0.1", port), source_address=(SOURCE, 0)) as origin:
            self.request.sendall(b"\5\0\0\1" + bytes(6))
            self.relay({self.request: origin, origin: self.request})

    @staticmethod
    def relay(peers):
        while True:
            for end in select.select(list(peers), [], [])[0]:
                data = end.recv(65536)
                if not data:
                    return
                peers[end].sendall(data)


socketserver.ThreadingTCPServer.allow_reuse_address = True
socketserver.ThreadingTCPServer(("127.0.0.1", PORT), Client).serve_forever()
