package mailbox_test

import (
	"context"
	"math"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/mailbox"
)

// A line of waiters alternates between children and goroutines. In its middle
// are a child that is killed and a goroutine that gives up.
const (
	lineLength = 6
	killed     = 2
	cancelled  = 3
)

func TestWaitingSendersAreServedInArrivalOrder(t *testing.T) {
	each(t, namedKinds(allLanes, mailbox.Rendezvous, 1), func(t *testing.T, b *box) {
		want := b.fill()
		ctx, cancel := context.WithCancel(b.ctx)
		var victim agent
		var quitter *task
		for i, label := range shortSeries("m", lineLength) {
			switch {
			case i == killed:
				victim = b.block(b.sender(), "send", label)
				continue
			case i == cancelled:
				quitter = b.beginSend(ctx, label)
				b.untilWaiters(self, (i+1)/2)
				continue
			case i%2 == 0:
				b.block(b.sender(), "send", label)
			default:
				defer b.beginSend(b.ctx, label).succeeds()
				b.untilWaiters(self, (i+1)/2)
			}
			want = append(want, label)
		}
		victim.Kill()
		cancel()
		quitter.fails(context.Canceled)
		proctest.OutlastOvertaking()

		b.expect(want[0])
		late := b.beginSend(b.ctx, "late")
		b.expect(append(want[1:], "late")...)
		late.succeeds()
	})
}

func TestWaitingReceiversAreServedInArrivalOrder(t *testing.T) {
	each(t, namedKinds(allLanes, mailbox.Rendezvous, several), func(t *testing.T, b *box) {
		ctx, cancel := context.WithCancel(b.ctx)
		var victim agent
		var quitter *task
		var gets []func(label string)
		for i := range lineLength {
			switch {
			case i == killed:
				victim = b.block(b.receiver(), "receive")
			case i == cancelled:
				quitter = b.beginReceive(ctx)
			case i%2 == 0:
				child := b.block(b.receiver(), "receive")
				gets = append(gets, func(label string) { child.Expect(label) })
			default:
				gets = append(gets, b.beginReceive(b.ctx).gives)
			}
			b.untilWaiters(self, (i+1)/2)
		}
		victim.Kill()
		cancel()
		quitter.fails(context.Canceled)
		proctest.OutlastOvertaking()

		b.send("0")
		gets = append(gets, b.beginReceive(b.ctx).gives)
		b.send(shortSeries("", len(gets))[1:]...)
		for i, get := range gets {
			get(strconv.Itoa(i))
		}
	})
}

func TestScenarioOneProcessStarvesTheRest(t *testing.T) {
	each(t, namedKinds(allLanes, mailbox.Rendezvous, 1), func(t *testing.T, b *box) {
		hog := b.block(b.sender(), "flood hog")
		once := b.beginSend(b.ctx, "once")
		b.untilWaiters(self, 1)
		line := wait.Givers
		if b.capacity == mailbox.Rendezvous {
			line = wait.GuardLine(queue.TailGuard)
		}
		b.until("newcomers must queue", func() bool { return !mailbox.LinesOf(b.Mailbox).MayPass(line) })
		proctest.OutlastOvertaking() // the line may have been closed by the hog's own wait
		// Ahead of it are what is queued, and the one send that waited first.
		assert.Contains(t, b.take(b.capacity+2), "once")
		once.succeeds()
		require.NoError(t, b.Seal())
		hog.Expect(failure(mailbox.ErrSealed))
	})
}

func TestOrderHoldsWhereFrameNumbersWrap(t *testing.T) {
	proctest.SkipIfPortable(t, "every message takes the spool")
	s := parallelSite(t)
	for _, atOnce := range []int{1, several} {
		b := s.box(kind{pipe, several, ""})
		lastFrame := &block.Body[[161]uint32](mailbox.BlockOf(b.Mailbox))[160] // at offset 640
		*lastFrame = math.MaxUint32 - several/2
		for labels := range slices.Chunk(shortSeries("m", several), atOnce) {
			b.send(labels...)
			b.expect(labels...)
		}
		require.Less(t, *lastFrame, uint32(several))
	}
}
