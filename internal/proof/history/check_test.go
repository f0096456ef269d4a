package history_test

import (
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// tryLimit is how long a Try call waits for a process that is in its way.
const tryLimit = 10 * time.Millisecond

func (c call) overlaps(other call) bool {
	return c.Client != other.Client && c.Start <= other.End && other.Start <= c.End
}

// gaveUp reports whether c says nothing about the state. A cancelled call does
// not, and nor does a Try call that waited its time out while another was in
// progress, since that one's process may have been off the CPU.
func (c call) gaveUp(history []call) bool {
	return c.Outcome == cancelled ||
		c.Outcome == refused && c.End-c.Start >= tryLimit && slices.ContainsFunc(history, c.overlaps)
}

// check looks for an order of the calls that fits both their times and the model.
// Those that gave up are left out, so any effect that they had makes it fail.
func check[M model[M]](initial M, history []call) porcupine.CheckResult {
	var ops []porcupine.Operation
	for _, c := range history {
		if !c.gaveUp(history) {
			ops = append(ops, porcupine.Operation{ClientId: c.Client, Input: c, Call: int64(c.Start), Return: int64(c.End)})
		}
	}
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Init: func() any { return initial },
		Step: func(state, input, _ any) (bool, any) {
			next, ok := state.(M).step(input.(call))
			return ok, next
		},
		Equal: func(a, b any) bool { return a.(M).equal(b.(M)) },
	}, ops, proctest.Patience)
}

// checkBox is check, but a send at capacity 0 takes two steps, with its receive
// between them.
func checkBox(initial boxModel, history []call) porcupine.CheckResult {
	steps := slices.Clone(history)
	initial.takers = map[int]call{}
	for _, c := range history {
		if other, ok := initial.takers[c.N]; (c.Verb == receive || c.Verb == accept) && c.Outcome == done && (!ok || c.Start < other.Start) {
			initial.takers[c.N] = c
		}
		if initial.capacity == mailbox.Rendezvous && c.Verb == send && c.Outcome == done {
			c.Verb = met
			steps = append(steps, c)
		}
	}
	return check(initial, steps)
}

// at is a call from one millisecond to another.
func at(start, end time.Duration, client int, v verb, n int, o outcome) call {
	return call{Client: client, Verb: v, N: n, Outcome: o, Attempt: 1, Start: start * time.Millisecond, End: end * time.Millisecond}
}

func TestCheckersRejectWrongHistories(t *testing.T) {
	type checker func([]call) porcupine.CheckResult
	boxOf := func(b boxModel) checker { return func(h []call) porcupine.CheckResult { return checkBox(b, h) } }
	var (
		two        = boxOf(boxModel{capacity: 2})
		one        = boxOf(boxModel{capacity: 1})
		latest     = boxOf(boxModel{capacity: 1, overwrite: true})
		rendezvous = boxOf(boxModel{capacity: mailbox.Rendezvous})
		mutex      = func(h []call) porcupine.CheckResult { return check(lockModel{}, h) }
		semaphore  = func(h []call) porcupine.CheckResult { return check(permitModel{ceiling: 3, pool: 2}, h) }

		sent     = []call{at(0, 1, 0, send, 1, done)}
		sentTwo  = append(slices.Clip(sent), at(2, 3, 0, send, 2, done))
		lent     = append(slices.Clip(sent), at(2, 3, 1, accept, 1, done))
		locked   = []call{at(0, 1, 0, lock, 0, done)}
		acquired = []call{at(0, 1, 0, acquire, 2, done)}
	)
	// Each history is accepted with one last call, and rejected with the other.
	for name, tc := range map[string]struct {
		check        checker
		before       []call
		right, wrong call
	}{
		"message lost":          {two, sent, at(4, 5, 1, receive, 1, done), at(4, 5, 1, receive, 0, refused)},
		"message damaged":       {two, sent, at(4, 5, 1, receive, 1, done), at(4, 5, 1, receive, -1, done)},
		"messages reordered":    {two, sentTwo, at(4, 5, 1, receive, 1, done), at(4, 5, 1, receive, 2, done)},
		"message repeated":      {two, lent, at(4, 5, 2, receive, 0, refused), at(4, 5, 2, receive, 1, done)},
		"capacity passed":       {one, sent, at(4, 5, 1, send, 2, refused), at(4, 5, 1, send, 2, done)},
		"full too soon":         {two, sent, at(4, 5, 1, send, 2, done), at(4, 5, 1, send, 2, refused)},
		"newest overwritten":    {latest, sentTwo, at(4, 5, 1, receive, 2, done), at(4, 5, 1, receive, 1, done)},
		"rendezvous buffered":   {rendezvous, sent, at(1, 5, 1, receive, 1, done), at(4, 5, 1, receive, 1, done)},
		"cancelled send lands":  {two, []call{at(0, 1, 0, send, 1, cancelled)}, at(4, 5, 1, receive, 0, refused), at(4, 5, 1, receive, 1, done)},
		"send after seal":       {two, []call{at(0, 1, 0, seal, 0, done)}, at(4, 5, 1, send, 1, sealed), at(4, 5, 1, send, 1, done)},
		"end with a loan open":  {two, append(slices.Clip(lent), at(2, 3, 0, seal, 0, done)), at(4, 5, 2, receive, 0, refused), at(4, 5, 2, receive, 0, sealed)},
		"attempt not counted":   {two, append(slices.Clip(lent), at(4, 5, 1, requeue, 1, done)), at(6, 7, 2, receive, 1, done), at(6, 7, 2, accept, 1, done)},
		"two holders":           {mutex, locked, at(4, 5, 1, lock, 0, refused), at(4, 5, 1, lock, 0, done)},
		"reader beside writer":  {mutex, locked, at(4, 5, 1, rlock, 0, refused), at(4, 5, 1, rlock, 0, done)},
		"unlocked by another":   {mutex, locked, at(4, 5, 1, unlock, 0, notHeld), at(4, 5, 1, unlock, 0, done)},
		"gave up too soon":      {mutex, []call{at(0, 50, 0, lock, 0, cancelled)}, at(1, 11, 1, lock, 0, refused), at(1, 10, 1, lock, 0, refused)},
		"gave up behind nobody": {mutex, []call{at(0, 5, 0, lock, 0, cancelled)}, at(4, 20, 1, lock, 0, refused), at(6, 20, 1, lock, 0, refused)},
		"permit given twice":    {semaphore, acquired, at(4, 5, 1, wait, 0, refused), at(4, 5, 1, wait, 0, done)},
		"permit lost":           {semaphore, append(slices.Clip(acquired), at(2, 3, 0, release, 2, done)), at(4, 5, 1, value, 2, done), at(4, 5, 1, value, 1, done)},
		"ceiling passed":        {semaphore, []call{at(0, 1, 0, post, 0, done)}, at(4, 5, 1, post, 0, invalid), at(4, 5, 1, post, 0, done)},
	} {
		assert.Equal(t, porcupine.Ok, tc.check(append(slices.Clip(tc.before), tc.right)), name)
		assert.Equal(t, porcupine.Illegal, tc.check(append(slices.Clip(tc.before), tc.wrong)), name)
	}
}
