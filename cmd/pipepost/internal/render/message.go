// Package render turns messages and reports into text.
package render

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/pipepost/pipepost/internal/codec"
)

// A Style says how messages are written.
type Style int

// The styles.
const (
	Plain Style = iota // strings as they are, and other values as JSON
	JSON               // every value as JSON
	Raw                // strings and bytes as they are, other values as msgpack, and no End
)

// A Printer writes messages, which must be valid msgpack, as a mailbox gives
// them. Every such value has a written form, so no message can block a queue.
type Printer struct {
	Style    Style
	End      byte
	Terminal bool
	// OnBase64, if set, is called when the Plain style writes a message as base64.
	OnBase64 func()

	message []byte
	reader  bytes.Reader
	dec     *msgpack.Decoder
}

// IsBytes reports whether a message is a byte string.
func IsBytes(message []byte) bool { return msgpcode.IsBin(message[0]) }

// IsString reports whether a message is a string, which need not be valid Unicode.
func IsString(message []byte) bool { return msgpcode.IsString(message[0]) }

// Append appends a message and its End to out.
func (p *Printer) Append(out, message []byte) []byte {
	p.message = message
	if p.reader.Reset(message); p.dec == nil {
		p.dec = msgpack.NewDecoder(&p.reader)
	}
	isString := IsString(message)
	switch {
	case p.Style == Raw && (isString || IsBytes(message)):
		return p.text(out, p.blob(), "\t\n")
	case p.Style == Raw:
		return p.text(out, message, "")
	case p.Style == Plain && isString:
		return append(p.text(out, p.blob(), "\t"), p.End)
	case p.Style == Plain && IsBytes(message) && p.OnBase64 != nil:
		p.OnBase64()
	}
	return append(p.value(out), p.End)
}

func (p *Printer) text(out, text []byte, keep string) []byte {
	if p.Terminal {
		return append(out, Escape(string(text), keep)...)
	}
	return append(out, text...)
}

// valid drops an error that only an invalid message could cause.
func valid[T any](v T, _ error) T { return v }

func (p *Printer) offset() int { return len(p.message) - p.reader.Len() }

func (p *Printer) take(n int) []byte {
	rest := p.message[p.offset():]
	p.reader.Reset(rest[n:])
	return rest[:n]
}

func (p *Printer) blob() []byte { return p.take(valid(p.dec.DecodeBytesLen())) }

func isMap(c byte) bool { return msgpcode.IsFixedMap(c) || c == msgpcode.Map16 || c == msgpcode.Map32 }

func isArray(c byte) bool {
	return msgpcode.IsFixedArray(c) || c == msgpcode.Array16 || c == msgpcode.Array32
}

func (p *Printer) value(out []byte) []byte {
	switch c := p.message[p.offset()]; {
	case msgpcode.IsString(c), msgpcode.IsBin(c):
		data := p.blob()
		if msgpcode.IsString(c) && utf8.Valid(data) {
			return appendQuoted(out, data)
		}
		return appendBase64(out, data)
	case isArray(c):
		return members(out, "[]", valid(p.dec.DecodeArrayLen()), p.value)
	case isMap(c):
		return members(out, "{}", valid(p.dec.DecodeMapLen()), func(out []byte) []byte {
			return p.value(append(p.key(out), ':'))
		})
	case msgpcode.IsExt(c):
		return p.extension(out)
	case c == msgpcode.Nil:
		p.take(1)
		return append(out, "null"...)
	case c == msgpcode.True, c == msgpcode.False:
		return strconv.AppendBool(out, valid(p.dec.DecodeBool()))
	case c == msgpcode.Float:
		return appendFloat(out, valid(p.dec.DecodeFloat32()))
	case c == msgpcode.Double:
		return appendFloat(out, valid(p.dec.DecodeFloat64()))
	case c == msgpcode.Uint64:
		return strconv.AppendUint(out, valid(p.dec.DecodeUint64()), 10)
	}
	return strconv.AppendInt(out, valid(p.dec.DecodeInt64()), 10)
}

func members(out []byte, brackets string, n int, member func([]byte) []byte) []byte {
	out = append(out, brackets[0])
	for i := range n {
		if i > 0 {
			out = append(out, ',')
		}
		out = member(out)
	}
	return append(out, brackets[1])
}

// key writes any value as a string. Quoting the JSON of a container would double
// its length at each level of nesting.
func (p *Printer) key(out []byte) []byte {
	from, start := p.offset(), len(out)
	switch out = p.value(out); out[start] {
	case '"':
		return out
	case '[', '{':
		return appendBase64(out[:start], p.message[from:p.offset()])
	}
	return appendQuoted(out[:start], bytes.Clone(out[start:]))
}

func (p *Printer) extension(out []byte) []byte {
	from := p.offset()
	kind, n, _ := p.dec.DecodeExtHeader()
	data := p.take(n)
	var t time.Time
	if codec.DecodeAny(p.message[from:p.offset()], &t) == nil {
		return appendQuoted(out, t.UTC().AppendFormat(nil, time.RFC3339Nano))
	}
	return append(appendBase64(fmt.Appendf(out, `{"ext":%d,"data":`, kind), data), '}')
}

func appendBase64(out, data []byte) []byte {
	return append(base64.StdEncoding.AppendEncode(append(out, '"'), data), '"')
}

func appendFloat[F float32 | float64](out []byte, f F) []byte {
	if math.IsNaN(float64(f)) || math.IsInf(float64(f), 0) {
		return fmt.Appendf(out, `"%v"`, f)
	}
	return append(out, valid(json.Marshal(f))...)
}
