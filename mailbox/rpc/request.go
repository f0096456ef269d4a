package rpc

import (
	"sync"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/mailbox"
)

type (
	raw        = msgpack.RawMessage
	rawMailbox = mailbox.Mailbox[raw]
	delivery   = mailbox.Delivery[raw]
)

// A request is the message of a call. On the wire it is the msgpack array
// [method, value], or for a stream [method, items, value]. The value comes last,
// so that a server finds it without reading it. Other programs depend on this
// form, which docs/services.md describes.
type request struct {
	method []byte
	items  []byte // the name of the mailbox for a stream's items
	value  raw
}

// headerRoom is what a request may take beyond MaxSize, for its two names.
const headerRoom = 1024

// appendHeader appends all of a request but its value.
func appendHeader(dst []byte, method, items string) []byte {
	if items == "" {
		return appendString(append(dst, msgpcode.FixedArrayLow|2), method)
	}
	return appendString(appendString(append(dst, msgpcode.FixedArrayLow|3), method), items)
}

func appendString(dst []byte, s string) []byte {
	return codec.Message{Form: codec.Text, Data: []byte(s)}.AppendTo(dst)
}

var errNotARequest = errs.Invalid(`this is a service, and a request to it must be an array of a method's name and a value, such as ["add", [1, 2]]`)

// parseRequest takes a message from a mailbox, which has checked that every length
// in it is true. It is written out because msgpack's decoder would add a twentieth
// to the time of a call.
func parseRequest(message raw) (r request, err error) {
	var n int
	switch code := message[0]; {
	case msgpcode.IsFixedArray(code):
		n, r.value = int(code&msgpcode.FixedArrayMask), message[1:]
	case code == msgpcode.Array16, code == msgpcode.Array32:
		n, r.value = cutLength(message[1:], 2<<(code-msgpcode.Array16))
	}
	if n != 2 && n != 3 {
		return r, errNotARequest
	}
	var ok bool
	if r.method, r.value, ok = cutString(r.value); ok && n == 3 {
		r.items, r.value, ok = cutString(r.value)
	}
	if !ok {
		return r, errNotARequest
	}
	return r, nil
}

func cutString(packed []byte) (s, rest []byte, ok bool) {
	var n int
	switch code := packed[0]; {
	case msgpcode.IsFixedString(code):
		n, rest = int(code&msgpcode.FixedStrMask), packed[1:]
	case msgpcode.IsString(code):
		n, rest = cutLength(packed[1:], 1<<(code-msgpcode.Str8))
	default:
		return nil, nil, false
	}
	return rest[:n], rest[n:], true
}

// cutLength reads a big-endian number that has width bytes.
func cutLength(packed []byte, width int) (n int, rest []byte) {
	for _, b := range packed[:width] {
		n = n<<8 | int(b)
	}
	return n, packed[width:]
}

// A buffer holds a message that is on its way to a mailbox.
type buffer struct{ bytes []byte }

var buffers = sync.Pool{New: func() any { return new(buffer) }}

func newBuffer() *buffer { return buffers.Get().(*buffer) }

func (b *buffer) release() {
	if cap(b.bytes) <= 1<<20 {
		b.bytes = b.bytes[:0]
		buffers.Put(b)
	}
}

// encodeRequest returns a request in a buffer, which needs a release. It leaves the
// limit on its size to the server.
func encodeRequest[Req any](method, items string, v Req) (*buffer, error) {
	if err := codec.CheckType[Req](); err != nil {
		return nil, err
	}
	var scratch codec.Scratch
	defer scratch.Release()
	value, err := codec.Encode(&scratch, v, codec.LargestMaxSize)
	if err != nil {
		return nil, err
	}
	b := newBuffer()
	b.bytes = value.AppendTo(appendHeader(b.bytes, method, items))
	return b, nil
}

// encodeThen passes v to use as one msgpack value, which use must not keep.
func encodeThen[T any](v T, limit int, use func(raw) error) error {
	var scratch codec.Scratch
	defer scratch.Release()
	m, err := codec.Encode(&scratch, v, limit)
	if err != nil {
		return err
	}
	if m.Form == codec.Packed && len(m.More) == 0 {
		return use(m.Data)
	}
	b := newBuffer()
	defer b.release()
	b.bytes = m.AppendTo(b.bytes)
	return use(b.bytes)
}

// decodeValue returns the value of a request, whose memory it takes over.
func decodeValue[Req any](r request) (v Req, err error) {
	var landing codec.Landing[Req]
	defer landing.Release()
	if err := landing.Decode(&codec.Message{Data: r.value}, &v); err != nil {
		return v, errs.Invalid("the request does not fit %T: %v", v, err)
	}
	return v, nil
}
