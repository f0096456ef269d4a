package codec

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/errs"
)

// headerEdges lie on both sides of each change in the size of a header.
var headerEdges = []int{0, 1, 31, 32, 255, 256, 65535, 65536}

func sameAsMsgpack[T any](t *testing.T, v T) {
	t.Helper()
	typed, err := encode(v, DefaultMaxSize)
	require.NoError(t, err)
	boxed, err := encode[any](v, DefaultMaxSize)
	require.NoError(t, err)
	require.True(t, bytes.Equal(marshal(t, v), typed), "%T of %d bytes", v, len(typed))
	require.True(t, bytes.Equal(typed, boxed), "%T of %d bytes in an any", v, len(typed))
}

func TestFastPathGivesTheBytesMsgpackWould(t *testing.T) {
	for _, size := range headerEdges {
		text := strings.Repeat("x", size)
		sameAsMsgpack(t, text)
		sameAsMsgpack(t, []byte(text))
		sameAsMsgpack(t, msgpack.RawMessage(marshal(t, text)))
	}
	sameAsMsgpack(t, []byte(nil))
	sameAsMsgpack(t, "not UTF-8: \xff")
	sameAsMsgpack[any](t, nil)
	sameAsMsgpack(t, sample{Name: "x", Count: -300, When: time.Unix(5, 6), Next: &sample{}, Extra: 1.5})
}

func TestFastPathArrivesAsAnyTypeThatFits(t *testing.T) {
	for _, size := range headerEdges {
		text := strings.Repeat("x", size)
		for form, original := range map[Form]any{Text: text, Bytes: []byte(text)} {
			for _, m := range []Message{{Form: form, Data: []byte(text)}, {Data: marshal(t, original)}} {
				var (
					s   string
					b   []byte
					raw msgpack.RawMessage
					a   any
				)
				require.NoError(t, errors.Join(land(m, &s), land(m, &b), land(m, &raw), land(m, &a)))
				require.Equal(t, []any{text, text, marshal(t, original), original}, []any{s, string(b), []byte(raw), a})
				require.Error(t, land(m, new(int)))
			}
		}
	}
}

func TestFastPathAllocatesNothing(t *testing.T) {
	message, into := make([]byte, 100), make([]byte, 100)
	require.Zero(t, testing.AllocsPerRun(10, func() {
		var s Scratch
		if m, err := Encode(&s, message, 100); err != nil || land(m, &into) != nil {
			t.Fail()
		}
	}))
}

func TestSizeLimit(t *testing.T) {
	for _, limit := range headerEdges[1:] {
		for _, v := range []any{make([]byte, limit), strings.Repeat("x", limit), msgpack.RawMessage(marshal(t, make([]byte, limit)))} {
			_, err := encode(v, limit)
			require.NoError(t, err)
			_, err = encode(v, limit-1)
			require.ErrorIs(t, err, errs.TooLarge)
		}
	}
	for _, v := range []any{make([]int, 100), make([]any, 100), sample{}, make([]struct{}, 1000)} {
		size := len(marshal(t, v))
		_, err := encode(v, size)
		require.NoError(t, err)
		for _, limit := range []int{size - 1, size / 2} {
			_, err = encode(v, limit)
			require.ErrorIs(t, err, errs.TooLarge)
			require.ErrorContains(t, err, fmt.Sprint("the limit is ", limit))
		}
	}
}

func TestMessagesOfOneScratchDoNotOverlap(t *testing.T) {
	var s Scratch
	defer s.Release()
	var all []Message
	for n := range 100 {
		m, err := Encode(&s, make([]int, n), DefaultMaxSize)
		require.NoError(t, err)
		all = append(all, m)
		_, err = Encode(&s, []any{n, func() {}}, DefaultMaxSize)
		require.ErrorIs(t, err, fs.ErrInvalid)
	}
	for n, m := range all {
		require.Equal(t, marshal(t, make([]int, n)), m.Data)
	}
}

type chain struct{ Next *chain }

func TestNestingLimitOnEncoding(t *testing.T) {
	for name, wrap := range map[string]func(inner any) any{
		"slices":   func(inner any) any { return []any{inner} },
		"maps":     func(inner any) any { return map[string]any{"k": inner} },
		"pointers": func(inner any) any { return &struct{ V *any }{&inner} },
		"structs": func(inner any) any {
			next, _ := inner.(*chain)
			return &chain{next}
		},
	} {
		var v any = 1
		for range 200 {
			v = wrap(v)
		}
		packed, err := encode(v, DefaultMaxSize)
		require.NoError(t, err, name)
		_, err = decode[any](t, packed)
		require.NoError(t, err, name)
		err = encodeErr(wrap(v))
		require.ErrorIs(t, err, fs.ErrInvalid, name)
		require.ErrorContains(t, err, "200", name)
	}
}

func TestCyclicValuesAreRefused(t *testing.T) {
	ring := &chain{}
	ring.Next = ring
	slice, table := []any{nil}, map[string]any{}
	slice[0], table["self"] = slice, table
	var box any
	box = &box
	type pointer *pointer
	var p pointer
	p = &p
	for i, v := range []any{ring, slice, table, box, p, sample{Extra: ring}, map[*chain]int{ring: 1}, [1]*chain{ring}} {
		require.ErrorIs(t, encodeErr(v), fs.ErrInvalid, "value %d", i)
	}
	require.ErrorIs(t, encodeErr(ring), fs.ErrInvalid)
}

func TestCycleThatIsNotSentIsNoObstacle(t *testing.T) {
	type node struct {
		Name   string
		Parent *node `msgpack:"-"`
		self   *node
		Extra  any
	}
	n := &node{Name: "n"}
	n.Parent, n.self = n, n
	packed, err := encode(n, DefaultMaxSize)
	require.NoError(t, err)
	decodes(t, packed, node{Name: "n"})
}

func TestSharedPartsCannotMakeEncodingEndless(t *testing.T) {
	var v any
	for range 100 {
		v = []any{v, v}
	}
	_, err := encode(v, 1<<16)
	require.ErrorIs(t, err, errs.TooLarge)
}

type selfEncoded struct{ packed string }

func (s *selfEncoded) MarshalMsgpack() ([]byte, error) {
	if s.packed == "" {
		panic("nothing to encode")
	}
	return []byte(s.packed), nil
}

func (s *selfEncoded) UnmarshalMsgpack(packed []byte) error {
	s.packed = string(packed)
	return nil
}

func TestTypesThatEncodeThemselves(t *testing.T) {
	roundTrip(t, selfEncoded{"\x92\x01\x02"})
	require.NoError(t, encodeErr[any](selfEncoded{"\x01"}))
	for _, bad := range []string{"", "\x92\x01", "\x01\x02", "\xd4\x05\x00"} {
		require.ErrorIs(t, encodeErr(selfEncoded{bad}), fs.ErrInvalid, "%q", bad)
	}
}

func TestTypeThatWouldArriveEmptyIsRefused(t *testing.T) {
	type hollow struct{ hidden int }
	type exported struct{ N int }
	for _, err := range []error{CheckType[hollow](), CheckType[**hollow](), CheckType[struct{ hollow }](), encodeErr[any](hollow{1}), CheckTarget(&hollow{})} {
		require.ErrorIs(t, err, fs.ErrInvalid)
	}
	for _, err := range []error{CheckType[struct{}](), CheckType[time.Time](), CheckType[selfEncoded](), CheckType[struct{ exported }](), CheckType[any]()} {
		require.NoError(t, err)
	}
}
