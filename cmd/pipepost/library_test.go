package main

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

type order struct {
	ID    uint64
	Items []string
	Price float64
}

func create[T any](s shell, name string, opts ...mailbox.Option) *mailbox.Mailbox[T] {
	m, err := mailbox.Create[T](name, 10, append(opts, mailbox.Dir(s.dir))...)
	require.NoError(s, err)
	s.Cleanup(func() { m.Close() })
	return m
}

func TestSendToAProgram(t *testing.T) {
	s := newShell(t)
	m := create[order](s, "orders")
	s.ok("send", "orders", "--json", `{"ID": 18446744073709551615, "Items": ["é"], "Price": 2}`)
	got, err := m.Receive(proctest.Context(t))
	require.NoError(t, err)
	assert.Equal(t, order{math.MaxUint64, []string{"é"}, 2}, got)

	_, remarks := s.run(1, "recv", "orders")
	assert.Contains(t, remarks, "only the process that owns")
	_, remarks = s.run(1, "peek", "orders")
	assert.Contains(t, remarks, "ersistent")
}

func TestRecvFromAProgram(t *testing.T) {
	s := newShell(t)
	m := create[any](s, "q", mailbox.Persistent())
	for _, v := range []any{"text", order{7, []string{"a"}, 0.5}, message{0x92, 1}, []byte{0, 0xff}, time.Unix(1, 5)} {
		require.NoError(t, m.Send(proctest.Context(t), v))
	}
	require.NoError(t, m.Seal())
	for _, command := range []string{"peek", "recv"} {
		out, remarks := s.run(1, command, "q")
		assert.Equal(t, `text
{"ID":7,"Items":["a"],"Price":0.5}
"AP8="
"1970-01-01T00:00:01.000000005Z"
`, out)
		assert.Regexp(t, "cannot decode.*began 9201", remarks)
	}
}

func TestMoveKeepsMessagesAsTheyAre(t *testing.T) {
	s := newShell(t)
	from, to := create[message](s, "from", mailbox.Persistent()), create[message](s, "to")
	// Bytes, a string that is not UTF-8, a long form of 1, a timestamp, an extension, and no value at all.
	messages := []message{{0xc4, 1, '\n'}, {0xa1, 0xff}, {0xcd, 0, 1}, {0xd6, 0xff, 0, 0, 0, 1}, {0xd4, 7, 0}, {0x92, 1}}
	_, err := from.SendBatch(proctest.Context(t), messages)
	require.NoError(t, err)
	s.ok("move", "from", "to", "--no-wait")
	for _, want := range messages {
		got, err := to.TryReceive()
		if bad, ok := errors.AsType[*mailbox.DecodeError](err); ok {
			got = bad.Raw
		}
		assert.Equal(t, want, got)
	}
}

func TestCallsBothWays(t *testing.T) {
	s := newShell(t)
	ctx := proctest.Context(t)
	prices := create[order](s, "price")
	go func() {
		_ = mailbox.Serve(ctx, prices, 1, func(_ context.Context, o order) (float64, error) {
			if o.ID == 0 {
				return 0, errors.New("no \x1b[1mid")
			}
			return 2 * o.Price, nil
		})
	}()
	assert.Equal(t, "5\n", s.ok("call", "price", "--json", `{"ID": 1, "Price": 2.5}`))
	_, remarks := s.run(1, "call", "price", "--json", `{}`)
	assert.Contains(t, remarks, `no \x1b[1mid`)

	s.start("serve", "echo", "--json", "--", "cat")
	echo, err := mailbox.Open[order](ctx, "echo", mailbox.Dir(s.dir))
	require.NoError(t, err)
	defer echo.Close()
	want := order{1 << 60, []string{"x"}, 1.5}
	got, err := mailbox.Call[order](ctx, echo, want)
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func TestSemSharesAProgramsSemaphore(t *testing.T) {
	s := newShell(t)
	permits, err := sync.OpenSemaphore("x", 2, sync.Dir(s.dir))
	require.NoError(t, err)
	defer permits.Close()
	s.ok("sem", "x", "-j", "2", "--", "true")
	require.NoError(t, permits.Acquire(proctest.Context(t), 2))
	s.run(124, "sem", "x", "-j", "2", "--timeout", "0", "--", "true")
}

func TestEachLineGoesThroughAtOnce(t *testing.T) {
	s := newShell(t)
	s.ok("create", "q")
	receiver := s.start("recv", "q")
	lines, values := s.start("send", "q"), s.start("send", "q", "--json")
	for _, text := range []string{"1", "[2]", "3"} {
		lines.Tell(text)
		receiver.Expect(text)
		values.Tell(text)
		receiver.Expect(text)
	}
	s.ok("seal", "q")
	receiver.Wait()
}

func TestTopReportsRates(t *testing.T) {
	s := newShell(t)
	m := create[int](s, "q", mailbox.Overwrite())
	top := s.start("top", "--json", "--interval", "10ms")
	for ctx := proctest.Context(t); ; {
		require.NoError(t, m.Send(ctx, 1))
		var report []inspect.Object
		require.NoError(t, json.NewDecoder(strings.NewReader(top.Line())).Decode(&report))
		if report[0].SendRate > 0 {
			assert.Zero(t, report[0].ReceiveRate)
			return
		}
	}
}
