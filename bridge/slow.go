package bridge

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"
)

// A slow link is not a broken one. A connection loses nothing while it lasts, so
// sending again would only add to its queue. Two things here keep a bridge going
// at any speed: the time that data spends on the link does not count against a
// timeout, and no more is put on the link than it has been seen to carry.

var errNoAnswer = errors.New("timeout: JetStream did not answer; if the server is running, its log may say why")

// forever is a deadline for those calls of nats.go that insist on one.
const forever = 365 * 24 * time.Hour

// patience returns a context for awaiting an answer. After the first duration it
// pings the server, whose reply comes behind all that was queued in either
// direction. It ends with errNoAnswer once the second duration has passed after
// that reply, or with nats.ErrDisconnected if the connection has been lost.
func (r *route) patience(ctx context.Context, beforePing, afterPing time.Duration) (context.Context, context.CancelFunc) {
	ctx, release := context.WithTimeout(ctx, forever)
	ctx, end := context.WithCancelCause(ctx)
	reconnects := r.nc.Stats().Reconnects
	timer := time.AfterFunc(beforePing, func() {
		if !r.nc.IsConnected() || r.nc.Stats().Reconnects != reconnects || r.nc.FlushWithContext(ctx) != nil {
			end(nats.ErrDisconnected)
			return
		}
		_ = sleep(ctx, afterPing)
		end(errNoAnswer)
	})
	return ctx, func() {
		timer.Stop()
		release()
	}
}

// ask makes a request of JetStream, and allows it the Timeout.
func (r *route) ask(ctx context.Context, request func(context.Context) error) error {
	ctx, cancel := r.patience(ctx, r.Timeout/2, r.Timeout/2)
	defer cancel()
	err := request(ctx)
	if errors.Is(err, context.Canceled) {
		return context.Cause(ctx)
	}
	return err
}

const (
	leastBudget = 64 << 10
	// linkTime is how much of the link's time a budget aims to fill. A budget can
	// overshoot to twice this. By default a server drops a client that takes 10
	// seconds over one write, and pings have to wait their turn too.
	linkTime = 2 * time.Second
)

// mostSlack bounds how long an answer that really is lost can hold a bridge up.
const mostSlack = 2 * time.Minute

// A budget is what a bridge has learnt of its link.
type budget struct {
	// bytes may be on their way at once, up to most. One message may always be.
	bytes, most int
	// slack is added to the wait for a message or its confirmation. A ping shows
	// nothing of a slow link that lies beyond the server, such as a leaf node's.
	slack time.Duration
}

// restart is for a new round, whose link may be another.
func (b *budget) restart() { b.bytes = leastBudget }

// observe adjusts the budget to the time that some bytes took to get across.
func (b *budget) observe(bytes int, took time.Duration) {
	if took <= linkTime {
		b.bytes = max(b.bytes, 2*min(bytes, b.most))
	} else {
		b.bytes = int(float64(bytes) * linkTime.Seconds() / took.Seconds())
	}
	b.bytes = min(max(b.bytes, leastBudget), b.most)
	b.slack = min(b.slack, 2*took)
}

// miss allows the next try longer, after a wait that ended with errNoAnswer.
func (b *budget) miss(timeout time.Duration) { b.slack = min(2*b.slack+timeout, mostSlack) }
