package mailbox_test

import (
	"bytes"
	"context"
	"io/fs"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// pass sends a value through a mailbox, and receives it as another type.
func pass[To, From any](s *site, l lane, v From) (To, error) {
	s.t.Helper()
	m := create[To](s, "pass", 1, l.with()...)
	defer func() { require.NoError(s.t, mailbox.Remove("pass", s.at()...)) }()
	require.NoError(s.t, open[From](s, "pass").Send(s.ctx, v))
	return m.Receive(s.ctx)
}

func arrives[To, From any](s *site, l lane, v From, want To) {
	s.t.Helper()
	got, err := pass[To](s, l, v)
	require.NoError(s.t, err)
	assert.Equal(s.t, want, got)
}

func TestMessageIsOneMsgpackValue(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		packed := func(v any) msgpack.RawMessage { return proctest.Must(msgpack.Marshal(v)) }
		for _, size := range []int{0, 31, 32, 255, 256, 65535, 65536} {
			content := bytes.Repeat([]byte{'x'}, size)
			arrives(s, l, content, packed(content))
			arrives(s, l, string(content), packed(string(content)))
			arrives(s, l, packed(string(content)), string(content))
		}
		arrives(s, l, packed([]byte("bin")), []byte("bin"))
		arrives(s, l, fixtureOrder, fixtureOrder)
		arrives(s, l, &fixtureOrder, packed(fixtureOrder))
		arrives(s, l, map[string]any{"Item": "tea", "Unknown": 1}, order{Item: "tea"})
		arrives(s, l, struct{}{}, struct{}{})
		arrives(s, l, (*order)(nil), (*order)(nil))
		arrives(s, l, uint8(200), int64(200))
		arrives[any](s, l, "text", "text")
		extension := msgpack.RawMessage{0xd4, 7, 1}
		arrives(s, l, extension, extension)

		now := time.Now()
		got, err := pass[time.Time](s, l, now)
		require.NoError(t, err)
		assert.True(t, now.Equal(got))
	})
}

func TestReceiveIntoKeepsNoOldField(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		orders := create[order](s, "box", 5, l.with()...)
		require.NoError(t, open[map[string]int](s, "box").Send(s.ctx, map[string]int{"Count": 1}))
		into := order{"old", 9, []string{"old"}}
		require.ErrorIs(t, orders.ReceiveInto(s.ctx, nil), fs.ErrInvalid)
		require.NoError(t, orders.ReceiveInto(s.ctx, &into))
		assert.Equal(t, order{Count: 1}, into)
	})
}

func TestBytesAreCopiedOnBothSides(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		m := create[[]byte](s, "box", 5, l.with()...)
		scratch := make([]byte, 3)
		for _, text := range []string{"one", "two", "six"} {
			copy(scratch, text)
			require.NoError(t, m.Send(s.ctx, scratch))
		}
		first, second := receive(s, m), receive(s, m)
		buffer := make([]byte, 100)
		into := buffer
		require.NoError(t, m.ReceiveInto(s.ctx, &into))
		require.NoError(t, m.Close())
		assert.Equal(t, []string{"one", "two", "six"}, []string{string(first), string(second), string(into)})
		assert.Same(t, &buffer[0], &into[0], "its memory should be reused")
	})
}

func TestMessageThatDoesNotFitIsConsumedAndReturned(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		m, anything := create[int8](s, "box", several, l.with()...), open[any](s, "box")
		for _, misfit := range []any{"text", 300, []int{1}, 1.5} {
			require.NoError(t, errorOf(anything.SendBatch(s.ctx, []any{1, misfit, 2})))
			into := make([]int8, 3)
			n, err := m.ReceiveBatch(s.ctx, into)
			assert.Equal(t, []int8{1}, into[:n])
			assert.Equal(t, proctest.Must(msgpack.Marshal(misfit)), requireAs[*mailbox.DecodeError](t, err).Raw)
			assert.EqualValues(t, 2, receive(s, m))
		}
	})
}

// A forgery encodes as whatever bytes it holds, as a faulty encoder might.
type forgery struct{ Bytes []byte }

func (f forgery) MarshalMsgpack() ([]byte, error) { return f.Bytes, nil }

func TestMalformedMessageLosesNoOther(t *testing.T) {
	malformed := map[string][]byte{
		"nothing":             {},
		"unused code":         {0xc1},
		"cut short":           {0x92, 1},
		"trailing bytes":      {1, 2},
		"false array length":  {0xdd, 0xff, 0xff, 0xff, 0xff},
		"false map length":    {0xdf, 0xff, 0xff, 0xff, 0xff},
		"false bin length":    {0xc6, 0xff, 0xff, 0xff, 0xff},
		"false string length": {0xdb, 0xff, 0xff, 0xff, 0xff},
		"map in an extension": {0xc7, 5, 7, 0xdf, 0xff, 0xff, 0xff, 0xff},
		"unhashable key":      {0x81, 0x90, 1},
		"deep nesting":        append(bytes.Repeat([]byte{0x91}, 3<<20), 1),
	}
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		m := create[any](s, "box", several, l.with()...)
		raw, forged := open[msgpack.RawMessage](s, "box"), open[forgery](s, "box")
		for name, content := range malformed {
			for _, send := range []func() error{
				func() error { return raw.Send(s.ctx, content) },
				func() error { return forged.Send(s.ctx, forgery{content}) },
			} {
				sendErr := send()
				require.NoError(t, m.Send(s.ctx, "next"))
				if sendErr == nil { // either end may be the one to refuse it
					assert.Equal(t, content, requireAs[*mailbox.DecodeError](t, errorOf(m.Receive(s.ctx))).Raw, name)
				} else {
					assert.ErrorIs(t, sendErr, fs.ErrInvalid, name)
				}
				assert.Equal(t, "next", receive(s, m), name)
			}
		}
	})
}

func TestTimestampIsNotTakenForAHugeMap(t *testing.T) {
	_, err := pass[map[string]any](parallelSite(t), pipe, time.Unix(1800000000, 939524000))
	_ = requireAs[*mailbox.DecodeError](t, err)
}

type ring struct{ Next *ring }

func TestValueThatCannotBeEncodedIsRefused(t *testing.T) {
	s := parallelSite(t)
	pointers, slice, table := &ring{}, []any{nil}, map[string]any{}
	pointers.Next, slice[0], table["self"] = pointers, slice, table
	var itself any
	itself = &itself
	m := create[any](s, "", several)
	for cause, values := range map[string][]any{
		"cycl": {pointers, slice, table, itself},
		"chan": {make(chan int)},
		"func": {[]any{func() {}}},
	} {
		for _, v := range values {
			sent, err := m.SendBatch(s.ctx, []any{"before", v, "after"})
			requireCause(t, err, fs.ErrInvalid, cause)
			assert.Equal(t, 1, sent)
			assert.Equal(t, "before", receive(s, m))
			assert.ErrorIs(t, errorOf(m.TryReceive()), mailbox.ErrEmpty)
		}
	}
}

func TestStructThatWouldArriveEmptyIsRefused(t *testing.T) {
	type private struct{ n int }
	s := parallelSite(t)
	b := s.box(kind{pipe, 1, "box"})
	ticket := b.grant(mailbox.CoOwner)
	for _, err := range []error{
		errorOf(mailbox.Create[private]("other", 1, s.at()...)),
		errorOf(mailbox.Create[*private]("other", 1, s.at()...)),
		errorOf(mailbox.Register[private]("other", 1, s.at()...)),
		errorOf(mailbox.Open[private](s.ctx, "box", s.at()...)),
		errorOf(mailbox.Claim[private](ticket)),
		errorOf(mailbox.Call[private](s.ctx, b.Mailbox, "x")),
		mailbox.Serve(s.ctx, b.Mailbox, 1, func(context.Context, string) (private, error) { return private{n: 1}, nil }),
	} {
		requireCause(t, err, fs.ErrInvalid, "export")
	}
	assert.NotContains(t, s.files(), "other")
	assert.NoError(t, claimError(ticket))
	b.expectOnly()
}
