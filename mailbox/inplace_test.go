package mailbox_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/mailbox"
)

// eachWay runs a test on mailboxes with buffers, and on one that must copy.
func eachWay(t *testing.T, capacity int, test func(*testing.T, *box)) {
	t.Parallel()
	for name, opts := range map[string][]mailbox.Option{
		"copied": nil, "by reference": {mailbox.ByReference()}, "persistent": {mailbox.ByReference(), mailbox.Persistent()},
	} {
		t.Run(name, func(t *testing.T) { test(t, parallelSite(t).box(kind{pipe, capacity, "box"}, opts...)) })
	}
}

func (b *box) sendInPlace(label string) error {
	text := message(label)
	return b.SendInPlace(b.ctx, len(text), writing(text))
}

func (b *box) receiveInPlace() (text string, err error) {
	err = b.ReceiveInPlace(b.ctx, func(p []byte) error {
		text = string(p)
		return nil
	})
	return text, err
}

var errRefused = errors.New("refused")

func TestMessageInPlaceIsAnOrdinaryMessage(t *testing.T) {
	eachWay(t, 2, func(t *testing.T, b *box) {
		for _, label := range []string{"", "small", "page+4096", "large+3000000"} {
			require.NoError(t, b.sendInPlace(label))
			b.send(label)
			b.expect(label)
			b.fetch(b.receiveInPlace).gives(label)
		}
	})
}

func TestRendezvousInPlace(t *testing.T) {
	eachWay(t, mailbox.Rendezvous, func(t *testing.T, b *box) {
		require.ErrorIs(t, b.SendInPlace(b.briefly(), 5, writing("never")), context.DeadlineExceeded)
		sending := b.begin(func() error { return b.sendInPlace("met+9000") })
		b.fetch(b.receiveInPlace).gives("met+9000")
		sending.succeeds()
	})
}

func TestFillHoldsUpNobodyAndTakesItsPlaceAfterwards(t *testing.T) {
	eachWay(t, 1, func(t *testing.T, b *box) {
		slow := b.member().do("open-box box").Tell("fill-box slow+9000").Expect("filling")
		slow.Stop()
		require.NoError(t, b.sendInPlace("quick+9000"))
		slow.Continue()
		slow.Tell()
		b.untilWaiters(slow.PID(), 1)
		b.expect("quick+9000", "slow+9000")
		slow.Expect(ok)
	})
}

func TestFailedFillSendsNothingAndFailedUseReturnsTheMessage(t *testing.T) {
	eachWay(t, 2, func(t *testing.T, b *box) {
		fails, panics := func([]byte) error { return errRefused }, func([]byte) error { panic("boom") }
		require.Equal(t, errRefused, b.SendInPlace(b.ctx, 9000, fails))
		require.PanicsWithValue(t, "boom", func() { _ = b.SendInPlace(b.ctx, 9000, panics) })
		require.NoError(t, b.sendInPlace("first+9000"))
		require.Equal(t, errRefused, b.ReceiveInPlace(b.ctx, fails))
		require.NoError(t, b.sendInPlace("second+9000"))
		require.PanicsWithValue(t, "boom", func() { _ = b.ReceiveInPlace(b.ctx, panics) })
		require.NoError(t, b.accept("first+9000", 3).Ack())
		b.expectOnly("second+9000")
	})
}

func TestOnlyBytesAndStringsAreReceivedInPlace(t *testing.T) {
	eachWay(t, 2, func(t *testing.T, b *box) {
		require.NoError(t, open[int](b.site, "box").Send(b.ctx, 7))
		_ = requireAs[*mailbox.DecodeError](t, errorOf(b.receiveInPlace()))
		calling := b.beginCall(b.ctx, "question")
		b.fetch(b.receiveInPlace).gives("question")
		calling.fails(mailbox.ErrNoReply)
		b.expectOnly()
	})
}

func TestBadSendInPlaceNeverRunsItsFill(t *testing.T) {
	s := parallelSite(t)
	m := create[string](s, "box", 1, mailbox.ByReference(), mailbox.MaxSize(100), mailbox.MaxBytes(50))
	never := func([]byte) error { panic("it ran") }
	requireCause(t, m.SendInPlace(s.ctx, 101, never), mailbox.ErrTooLarge, "100")
	requireCause(t, m.SendInPlace(s.ctx, 51, never), mailbox.ErrQuota, "MaxBytes")
	requireCause(t, m.SendInPlace(s.ctx, -1, never), fs.ErrInvalid, "size")
	requireCause(t, m.SendInPlace(s.ctx, 1, nil), fs.ErrInvalid, "function")
	requireCause(t, m.ReceiveInPlace(s.ctx, nil), fs.ErrInvalid, "function")
	requireCause(t, errorOf(mailbox.Register[string]("p", 1, s.at(mailbox.ByReference())...)), fs.ErrInvalid, "ByReference")
	require.NoError(t, m.Seal())
	require.ErrorIs(t, m.SendInPlace(s.ctx, 1, never), mailbox.ErrSealed)
}

func TestDeathsInFillAndUseLeakNoSpace(t *testing.T) {
	const label = "frame+1000000"
	b := parallelSite(t).box(kind{persistent, 2, "box"}, mailbox.ByReference())
	for range 4 {
		b.member().do("open-box box").Tell("fill-box", label).Expect("filling").KillQuietly()
		require.NoError(t, b.sendInPlace(label))
		b.member().do("open-box box").Tell("use-box").Expect("using " + label).KillQuietly()
		require.NoError(t, b.accept(label, 2).Ack())
	}
	b.expectOnly()
	proctest.SkipIfPortable(t, "a file never gives space back")
	b.until("the space is back", func() bool { return b.spaceOf("box", names.BuffersFile) < 64<<10 })
}

func TestBytesOnLoanStayUnchanged(t *testing.T) {
	b := parallelSite(t).box(kind{persistent, 2, "box"}, mailbox.ByReference(), mailbox.Overwrite())
	require.NoError(t, b.sendInPlace("kept+100000"))
	reader := b.member().do("open-box box").Tell("use-box").Expect("using kept+100000")
	for range 50 {
		require.NoError(t, b.sendInPlace("next+100000"))
	}
	assert.Less(t, b.spaceOf("box", names.BuffersFile), int64(5*120_000), "one on loan, two queued and one being filled")
	require.NoError(t, mailbox.Remove("box", b.at()...))
	require.NoError(t, b.Close())
	reader.Tell().Expect(failure(mailbox.ErrGone))
}

func TestBytesOfATopicStayUnchangedAndHoldNoPublisherBack(t *testing.T) {
	for _, verb := range []string{"subscribe", "subscribe-lossy"} {
		t.Run(verb, func(t *testing.T) {
			b := parallelSite(t).broadcast(1, mailbox.ByReference())
			reader, doomed := b.member().do(verb), b.member().do(verb)
			b.publish("kept+100000")
			reader.Tell("use").Expect("using kept+100000")
			doomed.Tell("use").Expect("using kept+100000")
			doomed.KillQuietly()
			b.publish("next+100000")
			for i := 0; verb != "subscribe" && i < 50; i++ {
				b.publish("next+100000")
			}
			assert.Less(t, b.spaceOf(topicName, names.BuffersFile), int64(4*120_000), "one in use, one kept and one being filled")
			reader.Tell().Expect("kept+100000")
			proctest.SkipIfPortable(t, "a file never gives space back")
			b.until("only the last is kept", func() bool { return b.spaceOf(topicName, names.BuffersFile) < 150_000 })
		})
	}
}

func TestKilledPublisherTearsNothing(t *testing.T) {
	eachTopic(t, 2, func(t *testing.T, b broadcast) {
		s := b.subscribe()
		b.member().do("open").Tell("fill never+9000").Expect("filling").KillQuietly()
		flooder := b.member().do("open").Tell("flood big+200000")
		for i := range 20 {
			if i == 10 {
				flooder.Kill()
				b.begin(func() error { return publishAll(b.ctx, b.Topic, series("after", 10)) })
			}
			text, err := s.Receive(b.ctx)
			require.NoError(t, err)
			require.Regexp(t, `^(big\+200000|after.*)$`, labelOf(text))
		}
	})
}

func TestCloseDuringFillSendsNothing(t *testing.T) {
	eachWay(t, 1, func(t *testing.T, b *box) {
		sender := open[string](b.site, "box")
		require.ErrorIs(t, sender.SendInPlace(b.ctx, 1<<20, func(p []byte) error {
			require.NoError(t, sender.Close())
			clear(p)
			return nil
		}), fs.ErrClosed)
		b.expectOnly()
	})
}

func TestCloseDuringUseKeepsTheBytesAndEndsTheMailbox(t *testing.T) {
	b := parallelSite(t).box(kind{shared, 1, "box"}, mailbox.ByReference())
	sender := open[string](b.site, "box")
	require.NoError(t, b.sendInPlace("kept+100000"))
	require.ErrorIs(t, b.ReceiveInPlace(b.ctx, func(p []byte) error {
		require.NoError(t, b.Close())
		require.ErrorIs(t, sender.Send(b.ctx, "late"), mailbox.ErrGone)
		require.NoError(t, sender.Close())
		require.Equal(t, "kept+100000", labelOf(string(p)))
		return nil
	}), fs.ErrClosed)
	assert.Empty(t, b.files())
}

func TestSubscriptionClosedDuringUseHoldsNobodyBack(t *testing.T) {
	eachTopic(t, 1, func(t *testing.T, b broadcast) {
		s := b.subscribe()
		b.publish("kept+100000")
		require.Equal(t, errRefused, s.ReceiveInPlace(b.ctx, func(p []byte) error {
			b.publish("next+100000")
			publishing := b.blocked("more")
			require.NoError(t, s.Close())
			publishing.succeeds()
			assert.Zero(t, b.subscribers())
			b.publish("a+100000", "b", "c+100000", "d", "e+100000")
			require.NoError(t, b.Close())
			require.Equal(t, "kept+100000", labelOf(string(p)))
			return errRefused
		}))
	})
}

// A sender that is slow to return must not free the buffer that it sent, which by then may be another's.
func TestGoroutinesOfOneHandleNeverShareABuffer(t *testing.T) {
	const senders, each = 6, 300
	b := parallelSite(t).box(kind{shared, mailbox.Rendezvous, "box"}, mailbox.ByReference())
	var all sync.WaitGroup
	defer all.Wait()
	for i := range senders {
		all.Go(func() {
			for n := range each {
				assert.NoError(t, b.sendInPlace(fmt.Sprintf("%d-%d+3000", i, n)))
			}
		})
	}
	seen := map[string]bool{}
	for range senders * each {
		text, err := b.receiveInPlace()
		require.NoError(t, err)
		assert.Regexp(t, `^\d-\d+\+3000$`, labelOf(text))
		seen[labelOf(text)] = true
	}
	assert.Len(t, seen, senders*each)
}

func TestInPlaceAllocatesNothing(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector allocates")
	}
	s := newSite(t)
	m, b := create[string](s, "box", 1, mailbox.ByReference()), s.broadcast(1, mailbox.ByReference())
	whole, lossy, nothing := b.subscribe(), b.subscribe(mailbox.Lossy()), func([]byte) error { return nil }
	assert.Zero(t, testing.AllocsPerRun(200, func() {
		check(m.SendInPlace(s.ctx, 1<<20, nothing))
		check(m.ReceiveInPlace(s.ctx, nothing))
		check(b.PublishInPlace(s.ctx, 1<<20, nothing))
		check(whole.ReceiveInPlace(s.ctx, nothing))
		check(lossy.ReceiveInPlace(s.ctx, nothing))
	}))
}
