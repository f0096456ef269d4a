package queue

import (
	"context"
	"math/rand/v2"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
)

// A Side is something other than a message that can end a Select.
type Side struct {
	Handle *control.Handle
	// Holds reports whether to go on, and if so tells w what to wait for.
	Holds func(w *control.Waiter) bool
}

// Select receives from one of the queues, and returns its index, also with its
// error. It returns -1 if a side ended the wait. It stands in the line of each
// queue, and starts from a random one, so it starves none.
func Select(ctx context.Context, qs []*Queue, r *Receipt, sides ...Side) (chosen int, err error) {
	waiters := make([]control.Waiter, len(qs)+len(sides))
	entered, took := 0, -1
	handle := func(i int) *control.Handle {
		if i < len(qs) {
			return qs[i].Handle
		}
		return sides[i-len(qs)].Handle
	}
	defer func() {
		for i := range entered {
			if i < len(qs) {
				qs[i].endPoll(&waiters[i], i == took)
			} else {
				waiters[i].Leave()
			}
			handle(i).Exit()
		}
	}()
	all := make([]*control.Waiter, len(waiters))
	for ; entered < len(waiters); entered++ {
		i, list := entered, control.Takers
		if chosen = i; i >= len(qs) {
			chosen, list = -1, control.Aside
		}
		if err := handle(i).Enter(); err != nil {
			return chosen, err
		}
		waiters[i], all[i] = handle(i).Waiter(list), &waiters[i]
		waiters[i].Outlives = list == control.Aside
	}
	for start := rand.IntN(max(len(qs), 1)); ; {
		for i, side := range sides {
			w := all[len(qs)+i]
			if _, err := w.Look(ctx); err != nil || !side.Holds(w) {
				return -1, err
			}
		}
		for k := range qs {
			i := (start + k) % len(qs)
			ok, err := qs[i].poll(ctx, all[i], r)
			if ok {
				took = i
			}
			if ok || err != nil && err != errs.Empty { //nolint:errorlint // poll gives it bare
				return i, err
			}
		}
		if err := control.WaitAny(ctx, all...); err != nil {
			return -1, err
		}
	}
}
