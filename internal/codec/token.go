package codec

import (
	"errors"
	"fmt"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

type tokenKind int

const (
	scalar    tokenKind = iota // nil, a boolean or a float
	natural                    // an integer from 0 up, in n
	negative                   // an integer below 0, as the bits of n
	blob                       // bin or str, in body
	extension                  // its type and then its data, in body
	array                      // n values follow
	mapping                    // n pairs follow
)

// A token is the head of one msgpack value.
type token struct {
	kind tokenKind
	n    uint64
	body []byte
}

var errCutShort = errors.New("msgpack value is cut short")

// next reads one token. Every length in it has been checked against the input.
func next(in []byte) (t token, rest []byte, err error) {
	if len(in) == 0 {
		return t, nil, errCutShort
	}
	c, in, width := in[0], in[1:], 0
	switch {
	case c <= msgpcode.PosFixedNumHigh:
		return token{kind: natural, n: uint64(c)}, in, nil
	case c >= msgpcode.NegFixedNumLow:
		return token{kind: negative, n: uint64(int8(c))}, in, nil
	case c <= msgpcode.FixedMapHigh:
		t.kind, t.n = mapping, uint64(c&msgpcode.FixedMapMask)
	case c <= msgpcode.FixedArrayHigh:
		t.kind, t.n = array, uint64(c&msgpcode.FixedArrayMask)
	case c <= msgpcode.FixedStrHigh:
		t.kind, t.n = blob, uint64(c&msgpcode.FixedStrMask)
	case c == msgpcode.Nil, c == msgpcode.False, c == msgpcode.True:
	case c < msgpcode.Bin8:
		return t, nil, fmt.Errorf("byte %#x is not msgpack", c)
	case c <= msgpcode.Bin32:
		t.kind, width = blob, 1<<(c-msgpcode.Bin8)
	case c <= msgpcode.Ext32:
		t.kind, width = extension, 1<<(c-msgpcode.Ext8)
	case c <= msgpcode.Double:
		width = 4 << (c - msgpcode.Float)
	case c <= msgpcode.Uint64:
		t.kind, width = natural, 1<<(c-msgpcode.Uint8)
	case c <= msgpcode.Int64:
		t.kind, width = negative, 1<<(c-msgpcode.Int8)
	case c <= msgpcode.FixExt16:
		t.kind, t.n = extension, 1<<(c-msgpcode.FixExt1)
	case c <= msgpcode.Str32:
		t.kind, width = blob, 1<<(c-msgpcode.Str8)
	case c <= msgpcode.Array32:
		t.kind, width = array, 2<<(c-msgpcode.Array16)
	default:
		t.kind, width = mapping, 2<<(c-msgpcode.Map16)
	}
	if len(in) < width {
		return t, nil, errCutShort
	}
	for _, b := range in[:width] {
		t.n = t.n<<8 | uint64(b)
	}
	in = in[width:]

	switch t.kind {
	case scalar, natural:
		return t, in, nil
	case negative:
		unused := 64 - 8*width
		if t.n = uint64(int64(t.n<<unused) >> unused); int64(t.n) >= 0 {
			t.kind = natural
		}
		return t, in, nil
	case extension:
		t.n++
	}
	if t.n > uint64(len(in)) {
		return t, nil, fmt.Errorf("%w: a length of %d with %d bytes left", errCutShort, t.n, len(in))
	}
	if t.kind == blob || t.kind == extension {
		t.body, in = in[:t.n], in[t.n:]
	}
	return t, in, nil
}
