package mailbox_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// Each run of the command is such a handle. The backlog is longer than one search for a
// free segment looks.
func TestHandlesThatComeAndGoReuseTheSpaceOfABacklog(t *testing.T) {
	for name, size := range map[string]func(*rand.Rand) int{
		"one size":    func(*rand.Rand) int { return 30000 },
		"mixed sizes": func(r *rand.Rand) int { return 20 + r.IntN(60000) },
	} {
		t.Run(name, func(t *testing.T) {
			const backlog, rounds = 200, 800
			b, random := parallelSite(t).box(kind{persistent, backlog + 1, "box"}), rand.New(rand.NewPCG(1, 2))
			var labels []string
			for i := range backlog + rounds {
				labels = append(labels, fmt.Sprintf("m%d+%d", i, size(random)))
			}
			b.send(labels[:backlog]...)
			before := b.space()
			for i, label := range labels[backlog:] {
				m, err := mailbox.TryOpen[string]("box", b.at()...)
				require.NoError(t, err)
				require.NoError(t, m.TrySend(message(label)))
				require.Equal(t, labels[i], labelOf(receive(b.site, m)))
				require.NoError(t, m.Close())
			}
			assert.Less(t, b.space(), before*5/4)
		})
	}
}

func TestDrainedSpaceComesBackAroundWhatIsStillNeeded(t *testing.T) {
	drain := func(b *box) {
		const n = 800 // about 4 MB
		b.send(series("m", n)...)
		require.Greater(b.t, b.space(), int64(3<<20))
		b.expect(series("m", n)...)
		b.untilSmall()
	}
	for name, test := range map[string]func(*box){
		"a loan of this handle": func(b *box) {
			b.send("old+40000")
			d := b.accept("old+40000", 1)
			drain(b)
			require.NoError(b.t, d.Requeue())
			b.expectOnly("old+40000")
		},
		"a loan of another process": func(b *box) {
			b.send("old+40000")
			holder := b.receiver()
			holder.Tell("accept").Expect("old+40000 attempt 1")
			drain(b)
			holder.do("close")
			b.expectOnly("old+40000")
		},
		"a reply that is not yet read": func(b *box) {
			caller := b.block(b.sender(), "call x")
			caller.Stop()
			require.NoError(b.t, b.accept("x", 1).Reply(message("reply+40000")))
			drain(b)
			caller.Continue()
			caller.Expect("reply+40000")
		},
	} {
		t.Run(name, func(t *testing.T) {
			each(t, namedKinds(allLanes, mailbox.Unbounded), func(_ *testing.T, b *box) { test(b) })
		})
	}
}

func TestReceiverThatClosesAtOnceGivesBackTheSpaceAroundALoan(t *testing.T) {
	proctest.SkipIfPortable(t, "a file never gives space back")
	b := parallelSite(t).box(kind{persistent, mailbox.Unbounded, "box"})
	b.send("old")
	b.accept("old", 1)
	for range 2 { // the second drain finds the receiver's timer set
		receiver := b.openBox("box")
		for range 2 {
			b.send(series("m", 400)...)
			receiver.expect(series("m", 400)...)
		}
		require.NoError(t, receiver.Close())
		assert.Less(t, b.space(), int64(1<<20))
	}
}

func TestUnreadReplyTakesOneSegmentUntilItIsRead(t *testing.T) {
	each(t, namedKinds(allLanes, mailbox.Unbounded), func(t *testing.T, b *box) {
		const calls, segment = 100, 32 << 10
		caller := b.sender()
		caller.Tell("at-once", calls, "call x")
		b.untilWaiters(caller.PID(), calls)
		caller.Stop()
		for range calls {
			require.NoError(t, b.accept("x", 1).Reply("y"))
		}
		assert.Less(t, b.space(), int64(calls*segment+512<<10))
		caller.Continue()
		caller.Expect("y")
		b.untilSmall()
	})
}
