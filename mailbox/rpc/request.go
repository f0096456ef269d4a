package rpc

import (
	"bytes"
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
	method string
	items  string // the name of the mailbox for a stream's items
	value  codec.Message
}

// headerRoom is what a request may take beyond MaxSize, for its two names.
const headerRoom = 1024

func (r request) appendTo(dst []byte) []byte {
	if r.items == "" {
		dst = appendString(append(dst, msgpcode.FixedArrayLow|2), r.method)
	} else {
		dst = appendString(appendString(append(dst, msgpcode.FixedArrayLow|3), r.method), r.items)
	}
	return appendValue(dst, r.value)
}

func appendString(dst []byte, s string) []byte {
	return appendValue(dst, codec.Message{Form: codec.Text, Data: []byte(s)})
}

func appendValue(dst []byte, m codec.Message) []byte { return append(m.AppendHeader(dst), m.Data...) }

var errNotARequest = errs.Invalid(`this is a service, and a request to it must be an array of a method's name and a value, such as ["add", [1, 2]]`)

// A parser reads requests. It is not safe for concurrent use.
type parser struct {
	reader  bytes.Reader
	decoder *msgpack.Decoder
}

func newParser() *parser {
	p := new(parser)
	p.decoder = msgpack.NewDecoder(&p.reader)
	return p
}

// parse takes a message from a mailbox, which has checked that it is well formed.
func (p *parser) parse(message raw) (r request, err error) {
	p.reader.Reset(message)
	defer p.reader.Reset(nil)
	n, err := p.decoder.DecodeArrayLen()
	if err != nil || n < 2 || n > 3 {
		return r, errNotARequest
	}
	if r.method, err = p.decoder.DecodeString(); err == nil && n == 3 {
		r.items, err = p.decoder.DecodeString()
	}
	if err != nil {
		return r, errNotARequest
	}
	r.value.Data = message[len(message)-p.reader.Len():]
	return r, nil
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

// encodeRequest returns r with the value v, in a buffer that needs a release. It
// leaves the limit on its size to the server.
func encodeRequest[Req any](r request, v Req) (_ *buffer, err error) {
	if err := codec.CheckType[Req](); err != nil {
		return nil, err
	}
	var scratch codec.Scratch
	defer scratch.Release()
	if r.value, err = codec.Encode(&scratch, v, codec.LargestMaxSize); err != nil {
		return nil, err
	}
	b := newBuffer()
	b.bytes = r.appendTo(b.bytes)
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
	if m.Form == codec.Packed {
		return use(m.Data)
	}
	b := newBuffer()
	defer b.release()
	b.bytes = appendValue(b.bytes, m)
	return use(b.bytes)
}

// decodeValue returns the value of a request, whose memory it takes over.
func decodeValue[Req any](r request) (v Req, err error) {
	var landing codec.Landing[Req]
	defer landing.Release()
	if err := landing.Decode(r.value, &v); err != nil {
		return v, errs.Invalid("the request does not fit %T: %v", v, err)
	}
	return v, nil
}
