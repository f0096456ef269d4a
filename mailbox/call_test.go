package mailbox_test

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestCallGetsItsReply(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		caller := b.sender()
		replies := series("reply", len(mixedSizes)+1)[1:]
		for i, request := range series("request", len(mixedSizes)) {
			caller.Tell("call", request)
			d := b.accept(request, 1)
			assert.Equal(t, mailbox.Sender{PID: caller.PID()}, d.From)
			require.NoError(t, d.Reply(message(replies[i])))
			caller.Expect(replies[i])
		}
		b.expectWhole()
	})
}

func TestCallThatGetsNoReplyIsTold(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		caller := b.sender()
		for _, c := range []struct {
			take func() error
			want error
		}{
			{func() error { return errorOf(b.Receive(b.ctx)) }, mailbox.ErrNoReply},
			{func() error { return errorOf(b.ReceiveBatch(b.ctx, make([]string, 2))) }, mailbox.ErrNoReply},
			{func() error { return mailbox.Select(b.ctx, b.Case(func(string) error { return nil })) }, mailbox.ErrNoReply},
			{func() error { return b.accept("x", 1).Ack() }, mailbox.ErrNoReply},
			{func() error { return b.accept("x", 1).Requeue() }, mailbox.ErrNoReply},
			{func() error { return b.accept("x", 1).Fail(errors.New("no way")) }, &mailbox.RemoteError{Message: "no way"}},
		} {
			caller.Tell("call x")
			require.NoError(t, c.take())
			caller.Expect(failure(c.want))
			b.expectOnly()
		}
	})
}

func TestCallFailsWhenItsTakerEnds(t *testing.T) {
	each(t, kinds(allLanes, mailbox.Rendezvous, several), func(t *testing.T, b *box) {
		for _, end := range []func(agent){agent.Kill, func(a agent) { a.do("close") }} {
			server := b.receiver()
			calling := b.beginCall(b.ctx, "x")
			server.Tell("accept").Expect("x attempt 1")
			b.untilWaiters(self, 1)
			end(server)
			calling.fails(mailbox.ErrPeerDied)
			b.expectOnly() // it must not run twice
		}
		b.expectWhole()
	})
}

func TestReplyOutlivesItsServer(t *testing.T) {
	each(t, bothLanes, func(t *testing.T, b *box) {
		server := b.heir(b.AsOwner())
		caller := b.block(b.sender(), "call x")
		server.Tell("accept").Expect("x attempt 1")
		caller.Stop()
		server.do("reply big+200000") // more than a pipe holds, and nobody reads
		server.Kill()
		assert.ErrorIs(t, errorOf(mailbox.TryOpen[string](b.name, b.at()...)), fs.ErrNotExist)
		caller.Continue()
		caller.Expect("big+200000")
	})
}

func TestTakerLearnsThatItsCallerHasGone(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		server := b.receiver()
		ctx, cancel := context.WithCancel(b.ctx)
		calling := b.beginCall(ctx, "x")
		server.Tell("accept").Expect("x attempt 1")
		b.block(server, "await-caller")
		cancel()
		calling.fails(context.Canceled)
		server.Expect(ok)

		next := b.beginCall(b.ctx, "y")
		b.untilWaiters(self, 1)
		server.do("reply late").Tell("accept").Expect("y attempt 1")
		next.stillWaits()
		server.do("reply timely")
		next.gives("timely")

		caller := b.sender()
		caller.Tell("call z")
		server.Tell("accept").Expect("z attempt 1")
		b.block(server, "await-caller")
		caller.Kill()
		server.Expect(ok)
		server.do("reply late")
		b.expectWhole()
	})
}

func TestCallAbandonedWhileQueuedIsNeverHandedOut(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		b.send("before")
		ctx, cancel := context.WithCancel(b.ctx)
		calling := b.beginCall(ctx, "cancelled")
		b.untilWaiters(self, 1)
		cancel()
		calling.fails(context.Canceled)
		b.send("after")
		b.expect("before")
		require.NoError(t, b.accept("after", 1).Ack())
		st := b.stats()
		assert.Equal(t, []uint64{3, 2, 1}, []uint64{st.Sent, st.Received, st.Dropped})
		b.expectWhole()
	})
}

func TestCallerKilledWhileQueuedHoldsNobodyUp(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		b.block(b.sender(), "call orphan").Kill()
		b.send("after")
		d, err := b.Accept(b.ctx)
		require.NoError(t, err)
		if d.Value == "orphan" { // a death is not a cancellation, so it may be handed out
			b.begin(func() error { <-d.Context().Done(); return d.Reply("late") }).succeeds()
			d = b.accept("after", 1)
		}
		assert.Equal(t, "after", d.Value)
		require.NoError(t, d.Ack())
		b.expectWhole()
	})
}

func TestQueuedCallSurvivesACoOwnersDeathAndASeal(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		coOwner := b.receiver()
		caller := b.block(b.sender(), "call x")
		coOwner.Kill()
		require.NoError(t, b.Seal())
		require.NoError(t, b.accept("x", 1).Reply("y"))
		caller.Expect("y")
	})
}

func TestRemoveLeavesNoCallerWaiting(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		caller := b.block(b.sender(), "call x")
		require.NoError(t, mailbox.Remove(b.name, b.at()...))
		caller.Expect(failure(mailbox.ErrGone))
	})
}

func TestDeliveryHasTheCallersDeadline(t *testing.T) {
	each(t, bothLanes, func(t *testing.T, b *box) {
		caller := b.sender()
		caller.Tell("within 1h call x")
		d := b.accept("x", 1)
		deadline, limited := d.Context().Deadline()
		assert.True(t, limited)
		assert.WithinDuration(t, time.Now().Add(time.Hour), deadline, time.Minute)
		assert.NoError(t, d.Context().Err())
		require.NoError(t, d.Reply("y"))
		assert.Error(t, d.Context().Err())
		caller.Expect("y")
	})
}

func TestSecondSettlementIsRefused(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		caller := b.sender()
		caller.Tell("call x")
		first := b.accept("x", 1)
		require.NoError(t, first.Reply("one"))
		caller.Expect("one")
		b.send("plain")
		loan := b.accept("plain", 1)
		require.NoError(t, loan.Ack())

		caller.Tell("call y")
		second := b.accept("y", 1)
		for _, d := range []*mailbox.Delivery[string]{first, loan} {
			for _, err := range []error{d.Reply("again"), d.Fail(errors.New("again")), d.Ack(), d.Requeue()} {
				requireCause(t, err, fs.ErrInvalid, "settled")
			}
		}
		requireCause(t, second.Fail(nil), fs.ErrInvalid, "nil")
		require.NoError(t, second.Reply("two"))
		caller.Expect("two")
		b.expectOnly()
	})
}

func TestBadReplyLeavesNoCallerWaiting(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		answer := func(settle func(*mailbox.Delivery[string]) error) (callers, servers error) {
			calling := b.beginCall(b.ctx, "x")
			servers = settle(b.accept("x", 1))
			return calling.wait(), servers
		}
		reply := func(v any) (callers, servers error) {
			return answer(func(d *mailbox.Delivery[string]) error { return d.Reply(v) })
		}

		callers, servers := reply(strings.Repeat("x", 1001))
		requireCause(t, servers, mailbox.ErrTooLarge, "1000")
		requireCause(t, callers, mailbox.ErrTooLarge, "1000")

		callers, servers = reply(make(chan int))
		assert.ErrorContains(t, servers, "chan")
		assert.Contains(t, requireAs[*mailbox.RemoteError](t, callers).Message, "chan")

		callers, servers = reply([]int{1})
		assert.NoError(t, servers)
		assert.Equal(t, []byte{0x91, 1}, requireAs[*mailbox.DecodeError](t, callers).Raw)

		callers, _ = answer(func(d *mailbox.Delivery[string]) error { return d.Fail(errors.New(strings.Repeat("why ", 50000))) })
		assert.Contains(t, requireAs[*mailbox.RemoteError](t, callers).Message, "why")
	}, mailbox.MaxSize(1000))
}

func TestRequestOfTheWrongTypeFailsItsCaller(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		numbers := open[[]int](b.site, b.name)
		call := func() error { return errorOf(mailbox.Call[string](b.ctx, numbers, []int{1})) }
		calling := b.begin(call)
		_ = requireAs[*mailbox.DecodeError](t, errorOf(b.Accept(b.ctx)))
		assert.Contains(t, requireAs[*mailbox.RemoteError](t, calling.wait()).Message, "decode")

		b.receiver().Tell("serve 1")
		_ = requireAs[*mailbox.RemoteError](t, call())
		b.beginCall(b.ctx, "next").gives("next")
	})
}

// reverserRole takes all the calls, and then answers the last first. Each reply
// is ten times as long as its request.
var reverserRole = proctest.NewRole("reverser", func(args []string) {
	m := inherited()
	calls := make([]*mailbox.Delivery[string], number(args[0]))
	for i := range calls {
		calls[i] = proctest.Must(m.Accept(context.Background()))
	}
	for _, d := range slices.Backward(calls) {
		proctest.Check(d.Reply(message("re-" + labelOf(d.Value) + "0")))
	}
})

func TestScenarioConcurrentCallsDisturbEachOther(t *testing.T) {
	each(t, kinds(allLanes, mailbox.Rendezvous, several), func(t *testing.T, b *box) {
		labels := series("m", 50)
		server := b.start(reverserRole, handle(b.AsCoOwner()), "50")
		var calls []*task
		for _, label := range labels {
			calls = append(calls, b.beginCall(b.ctx, label))
		}
		for i, call := range calls {
			call.gives("re-" + labels[i] + "0")
		}
		server.Wait()
	})
}

func TestScenarioOneRequestRunsManyTimes(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		server := b.receiver()
		server.Tell("serve 2")
		b.beginCall(b.ctx, "size=1001").fails(mailbox.ErrTooLarge)
		server.Expect("ran")

		calling := b.beginCall(b.ctx, "hang")
		server.Expect("ran")
		server.Kill()
		restarted := b.receiver()
		restarted.Tell("serve 2")
		calling.fails(mailbox.ErrPeerDied)
		b.beginCall(b.ctx, "next").gives("next")
		require.NoError(t, b.Seal())
		restarted.Expect(ok) // with no "ran" before it
		line, more := <-server.Lines
		assert.False(t, more, "the first server went on to say %q", line)
	}, mailbox.MaxSize(1000))
}
