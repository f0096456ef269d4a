// The other end of a link. Each message is a 4-byte big-endian length, and then
// one msgpack value.
import { createHash } from "node:crypto";
import { decode, encode } from "@msgpack/msgpack";

async function* receive(stream) {
  let pending = Buffer.alloc(0);
  for await (const chunk of stream) {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= 4) {
      const end = 4 + pending.readUInt32BE(0);
      if (pending.length < end) break;
      yield decode(pending.subarray(4, end));
      pending = pending.subarray(end);
    }
  }
  if (pending.length > 0) throw new Error("the link ended in mid-message");
}

function send(stream, value) {
  const body = encode(value);
  const length = Buffer.alloc(4);
  length.writeUInt32BE(body.length);
  stream.write(Buffer.concat([length, body]));
}

for await (const { text } of receive(process.stdin)) {
  send(process.stdout, {
    words: text.match(/\S+/g) ?? [],
    sha256: createHash("sha256").update(text).digest(),
  });
}
