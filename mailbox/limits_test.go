package mailbox_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"math"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/mailbox"
)

func TestBadSettingsAreRefused(t *testing.T) {
	s := parallelSite(t)
	for _, c := range []struct {
		cause    string
		capacity int
		option   mailbox.Option
	}{
		{"capacity", -2, mailbox.SharedMemory()},
		{"capacity", math.MinInt, mailbox.Persistent()},
		{"Overwrite", mailbox.Rendezvous, mailbox.Overwrite()},
		{"Overwrite", mailbox.Unbounded, mailbox.Overwrite()},
		{"MaxSize", 1, mailbox.MaxSize(0)},
		{"MaxSize", 1, mailbox.MaxSize(-1)},
		{"MaxSize", 1, mailbox.MaxSize(1<<30 + 1)},
		{"MaxBytes", 1, mailbox.MaxBytes(0)},
		{"MaxBytes", 1, mailbox.MaxBytes(-1)},
		{"permission", 1, mailbox.Perm(0o066)},
		{"permission", 1, mailbox.Perm(fs.ModeSetuid | 0o600)},
	} {
		requireCause(t, errorOf(mailbox.Create[string]("box", c.capacity, s.at(c.option)...)), fs.ErrInvalid, c.cause)
	}
	assert.Empty(t, s.files())
}

func TestExtremeSettingsWork(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		most := s.box(kind{l, math.MaxInt, "most"}, mailbox.MaxSize(1<<30), mailbox.MaxBytes(math.MaxInt64))
		most.send("a", "b+5000")
		assert.Equal(t, math.MaxInt, most.stats().Capacity)
		most.expectOnly("a", "b+5000")

		least := s.box(kind{l, 2, "least"}, mailbox.MaxSize(1), mailbox.MaxBytes(1))
		assert.ErrorIs(t, least.Send(s.ctx, "ab"), mailbox.ErrTooLarge)
		least.send("a")
		assert.ErrorIs(t, least.Send(s.ctx, "b"), mailbox.ErrQuota)
		least.expectOnly("a")
	})
}

func TestScenarioLargeMessageVanishes(t *testing.T) {
	const limit = 1 << 20
	labels := []string{"", "m+4095", "m+4096", "m+4097", "m+65537", fmt.Sprint("m+", limit)}
	tooLarge := fmt.Sprint("m+", limit+1)
	each(t, namedKinds(allLanes, mailbox.Rendezvous, several), func(t *testing.T, b *box) {
		// The limit is the creator's, whatever an opener asks for.
		sender, err := mailbox.TryOpen[string](b.name, b.at(mailbox.MaxSize(2*limit))...)
		requireCause(t, keep(b.site, sender, err).Send(b.ctx, message(tooLarge)), mailbox.ErrTooLarge, strconv.Itoa(limit))
		b.beginCall(b.ctx, tooLarge).fails(mailbox.ErrTooLarge)

		child := b.receiver()
		for _, label := range labels {
			child.Tell("accept")
			b.send(label)
			child.Expect(label + " attempt 1")
			child.do("ack")
		}
		child.Tell("serve 1")
		for _, label := range labels {
			b.beginCall(b.ctx, label).gives(label)
		}
		requireCause(t, b.beginCall(b.ctx, fmt.Sprint("size=", limit+1)).wait(), mailbox.ErrTooLarge, strconv.Itoa(limit))
	}, mailbox.MaxSize(limit))
}

// checkSizeLimit passes a message of the limit, and has one more byte refused.
func checkSizeLimit(s *site, limit int, opts ...mailbox.Option) {
	m := create[[]byte](s, "box", 1, opts...)
	content := []byte(message(fmt.Sprint("m+", limit+1)))
	requireCause(s.t, m.Send(s.ctx, content), mailbox.ErrTooLarge, strconv.Itoa(limit))
	require.NoError(s.t, m.Send(s.ctx, content[:limit]))
	assert.True(s.t, bytes.Equal(content[:limit], receive(s, m)))
}

func TestDefaultSizeLimit(t *testing.T) { checkSizeLimit(parallelSite(t), 64<<20) }

func TestSoakLargestSizeLimit(t *testing.T) {
	for _, l := range allLanes {
		t.Run(string(l), func(t *testing.T) { checkSizeLimit(soakSite(t), 1<<30, l.with(mailbox.MaxSize(1<<30))...) })
	}
}

func TestEncodedValueCountsByItsEncoding(t *testing.T) {
	s := parallelSite(t)
	m := create[[]bool](s, "", 1, mailbox.MaxSize(10))
	requireCause(t, m.Send(s.ctx, make([]bool, 10)), mailbox.ErrTooLarge, "10")
	require.NoError(t, m.Send(s.ctx, make([]bool, 9))) // and one byte for the array
	assert.Len(t, receive(s, m), 9)
}

func TestMaxBytesIsExactAndComesBack(t *testing.T) {
	each(t, kinds(allLanes, several, mailbox.Unbounded), func(t *testing.T, b *box) {
		child := b.sender()
		for range 3 {
			child.do("send a+6000 b+3000")
			child.Tell("send c+1001").Expect(failure(mailbox.ErrQuota))
			sent, err := b.SendBatch(b.ctx, []string{message("c+999"), "d", "e"})
			requireCause(t, err, mailbox.ErrQuota, "10000")
			assert.Equal(t, 2, sent)
			b.expect("a+6000")
			b.send("f+6000")
			b.expectOnly("b+3000", "c+999", "d", "f+6000")
		}
	}, mailbox.MaxBytes(10000))
}

func TestSoakDefaultMaxBytes(t *testing.T) {
	s := soakSite(t)
	const size, count = 64 << 20, 64 // 4 GiB
	m := create[[]byte](s, "box", mailbox.Unbounded)
	content := []byte(message(fmt.Sprint("m+", size)))
	for i := range count {
		content[0] = byte(i)
		require.NoError(t, m.Send(s.ctx, content))
	}
	requireCause(t, m.Send(s.ctx, []byte{0}), mailbox.ErrQuota, "4294967296")
	var got []byte
	for i := range count {
		content[0] = byte(i)
		require.NoError(t, m.ReceiveInto(s.ctx, &got))
		require.True(t, bytes.Equal(content, got), "message %d", i)
	}
	require.NoError(t, m.Send(s.ctx, content))
}

func TestNestingLimit(t *testing.T) {
	const limit = 200
	s := parallelSite(t)
	m, raw := create[any](s, "box", 1), open[msgpack.RawMessage](s, "box")
	for _, wrap := range []func(any) any{
		func(v any) any { return []any{v} },
		func(v any) any { return map[string]any{"k": v} },
	} {
		var v any = "core"
		for range limit {
			v = wrap(v)
		}
		require.NoError(t, m.Send(s.ctx, v))
		assert.Equal(t, v, receive(s, m))
		requireCause(t, m.Send(s.ctx, wrap(v)), fs.ErrInvalid, "200")
	}

	nested := func(depth int) msgpack.RawMessage { return append(bytes.Repeat([]byte{0x91}, depth), 1) }
	require.NoError(t, raw.Send(s.ctx, nested(limit)))
	receive(s, m)
	err := raw.Send(s.ctx, nested(limit+1))
	if err == nil {
		_, err = m.Receive(s.ctx)
	}
	assert.ErrorContains(t, err, "200")

	chains := create[*ring](s, "", 1)
	var chain *ring
	for range limit {
		chain = &ring{chain}
	}
	require.NoError(t, chains.Send(s.ctx, chain))
	assert.Equal(t, chain, receive(s, chains))
	requireCause(t, chains.Send(s.ctx, &ring{chain}), fs.ErrInvalid, "200")
}

func TestScenarioUnboundedChannelBlocks(t *testing.T) {
	each(t, namedKinds(allLanes, mailbox.Unbounded), func(t *testing.T, b *box) {
		const n = 100_000
		b.sender().do("count m", n).exit()
		assert.Equal(t, n, b.stats().Len)
		for _, label := range shortSeries("m", n) {
			if text, err := b.TryReceive(); text != label {
				require.FailNow(t, "wrong message", "want %s, got %s, %v", label, text, err)
			}
		}
		b.expectOnly()
	})
}

func TestScenarioLimitIgnoredWorkPilesOnBusyWorkers(t *testing.T) {
	each(t, namedKinds(allLanes, 5), func(t *testing.T, b *box) {
		senders := []agent{b.sender(), b.sender(), b.sender()}
		const perSender = 10
		for i, sender := range senders {
			b.block(sender, "stream", fmt.Sprintf("s%d-", i), perSender)
		}
		assert.EqualValues(t, 5, b.stats().Sent)

		slow := b.receiver()
		got := []string{slow.ask("receive")} // and stays busy with it
		got = append(got, b.take(len(senders)*perSender-1)...)
		for i, sender := range senders {
			sender.Expect(ok)
			prefix := fmt.Sprintf("s%d-", i)
			assert.Equal(t, series(prefix, perSender), withPrefix(got, prefix))
		}
	})
}
