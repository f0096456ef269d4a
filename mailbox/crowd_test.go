package mailbox_test

import (
	"context"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// These test the goroutines of one handle that wait in one line, and so share a record.

// Three handles and some children stand in line in a random order, and a third of the
// goroutines give up, whether they lead their handle's others or follow.
func TestCrowdOfSeveralHandlesIsServedInArrivalOrder(t *testing.T) {
	each(t, namedKinds(allLanes, mailbox.Rendezvous, 1), func(t *testing.T, b *box) {
		want, random := b.fill(), rand.New(rand.NewPCG(3, 4))
		handles := []*box{b, b.openBox("box"), b.openBox("box")}
		var quits []func()
		goroutines := 0
		for i, label := range shortSeries("m", 90) {
			if i%20 == 10 {
				b.block(b.sender(), "send", label)
				want = append(want, label)
				continue
			}
			ctx, cancel := context.WithCancel(b.ctx)
			defer cancel()
			sending := handles[random.IntN(len(handles))].beginSend(ctx, label)
			goroutines++
			b.untilWaiters(self, goroutines)
			if random.IntN(3) == 0 {
				quits = append(quits, func() { cancel(); sending.fails(context.Canceled) })
			} else {
				want = append(want, label)
			}
		}
		random.Shuffle(len(quits), func(i, j int) { quits[i], quits[j] = quits[j], quits[i] })
		for _, quit := range quits {
			quit()
		}
		b.expectOnly(want...)
	})
}

func TestWhateverEndsAWaitEndsThatOfACrowd(t *testing.T) {
	for want, end := range map[error]func(*box){
		fs.ErrClosed:        func(b *box) { require.NoError(b.t, b.Close()) },
		io.EOF:              func(b *box) { b.sender().do("seal") },
		mailbox.ErrNotOwner: func(b *box) { b.heir(b.AsOwner()) },
		mailbox.ErrGone:     func(b *box) { b.agent().do("remove box") },
	} {
		t.Run(want.Error(), func(t *testing.T) {
			b := parallelSite(t).box(kind{pipe, 1, "box"})
			var crowd []*task
			for range 300 {
				crowd = append(crowd, b.beginReceive(b.ctx))
			}
			b.untilWaiters(self, len(crowd))
			end(b)
			for _, receiving := range crowd {
				receiving.fails(want)
			}
		})
	}
}

func TestCrowdOfSendersLearnsOfTheOwnersDeath(t *testing.T) {
	s := parallelSite(t)
	owner := s.agent().do("create box 1 pipe").do("send fill")
	b := s.openBox("box")
	var crowd []*task
	for range 300 {
		crowd = append(crowd, b.beginSend(b.ctx, "x"))
	}
	b.untilWaiters(self, len(crowd))
	owner.KillQuietly()
	for _, sending := range crowd {
		sending.fails(mailbox.ErrGone)
	}
}

func TestCrowdOfAKilledProcessHoldsUpNobody(t *testing.T) {
	each(t, namedKinds(allLanes, 1), func(_ *testing.T, b *box) {
		b.send("fill")
		victim := b.sender()
		victim.Tell("at-once 300 send never")
		b.untilWaiters(victim.PID(), 300)
		sending := b.beginSend(b.ctx, "last")
		b.untilWaiters(self, 1)
		victim.Kill()
		b.expect("fill", "last")
		sending.succeeds()
		b.expectWhole()
	})
}

// A follower may be cancelled just as it is given the lead, which it must then pass on.
func TestCancellationsThatRaceWithACrowdsTurnsLoseNothing(t *testing.T) {
	each(t, namedKinds(ownedLanes, mailbox.Rendezvous, 1), func(t *testing.T, b *box) {
		for range 10 {
			ctx, cancel := context.WithCancel(b.ctx)
			labels := shortSeries("m", 60)
			var crowd []*task
			for i, label := range labels {
				crowd = append(crowd, b.beginSend([]context.Context{b.ctx, ctx}[i%2], label))
			}
			b.untilWaiters(self, len(crowd)-b.capacity)
			got := b.take(5)
			cancel()
			done := b.begin(func() error {
				for _, sending := range crowd {
					<-sending.done
				}
				return b.Send(b.ctx, "end")
			})
			for !slices.Contains(got, "end") {
				got = append(got, b.take(1)...)
			}
			done.succeeds()
			sent := []string{"end"}
			for i, sending := range crowd {
				if sending.err == nil {
					sent = append(sent, labels[i])
				} else {
					require.ErrorIs(t, sending.err, []error{nil, context.Canceled}[i%2], labels[i])
				}
			}
			assert.ElementsMatch(t, sent, got)
			assert.Zero(t, proctest.Waiters(mailbox.BlockOf(b.Mailbox)))
		}
	})
}
