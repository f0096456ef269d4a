package history_test

import (
	"cmp"
	"slices"
	"time"

	"github.com/pipepost/pipepost/mailbox"
)

type verb string

const (
	send    verb = "send"
	met     verb = "met" // the second half of a send at capacity 0
	receive verb = "receive"
	accept  verb = "accept"
	ack     verb = "ack"
	requeue verb = "requeue"
	seal    verb = "seal"

	lock    verb = "lock"
	unlock  verb = "unlock"
	rlock   verb = "rlock"
	runlock verb = "runlock"

	wait    verb = "wait"
	post    verb = "post"
	acquire verb = "acquire"
	release verb = "release"
	value   verb = "value"

	reopen verb = "reopen" // close the handle, and get another
)

type outcome string

const (
	done      outcome = "done"
	refused   outcome = "refused" // full, empty or false
	cancelled outcome = "cancelled"
	sealed    outcome = "sealed" // ErrSealed, or io.EOF
	notHeld   outcome = "not held"
	invalid   outcome = "invalid"
)

// A call is one use of an object, and what came of it.
type call struct {
	Client int
	Verb   verb
	Try    bool
	N      int // the message's id, or a count of permits

	Outcome    outcome
	Attempt    int
	Missed     int // by a subscription, so far
	Start, End time.Duration
}

// A model is the state of an object. It is a value: step does not change it.
type model[M any] interface {
	// step returns the state after c, and whether c can have had its outcome here.
	step(c call) (M, bool)
	equal(M) bool
}

const maxClients = 8

type message struct{ id, number, attempts, borrower int }

// boxModel is a mailbox.
type boxModel struct {
	capacity  int
	overwrite bool
	takers    map[int]call // by id, the earliest call of the history that took a message; may be nil

	queued, lent  []message // both by number, which puts returned loans first
	sealed        bool
	sent, dropped int
	offer         int // at capacity 0, the message whose Send has not yet returned
}

func (b boxModel) equal(o boxModel) bool {
	return slices.Equal(b.queued, o.queued) && slices.Equal(b.lent, o.lent) && b.sealed == o.sealed && b.offer == o.offer
}

func (b boxModel) full() bool {
	return !b.overwrite && b.capacity != mailbox.Unbounded && len(b.queued) >= b.capacity
}

func with(list []message, more ...message) []message {
	list = slices.Concat(list, more)
	slices.SortFunc(list, func(a, b message) int { return cmp.Compare(a.number, b.number) })
	return list
}

func (b boxModel) step(c call) (boxModel, bool) {
	switch c.Verb {
	case send:
		return b.send(c)
	case met:
		taken := b.offer == c.N && !slices.ContainsFunc(b.queued, func(m message) bool { return m.attempts == 0 })
		b.offer = 0
		return b, taken
	case receive, accept:
		return b.take(c)
	case ack, requeue:
		settled := b.recall(func(m message) bool { return m.id == c.N && m.borrower == c.Client })
		if c.Verb == requeue {
			b.queued = with(b.queued, settled...)
		}
		return b, len(settled) == 1 && c.Outcome == done
	case reopen:
		b.queued = with(b.queued, b.recall(func(m message) bool { return m.borrower == c.Client })...)
	case seal:
		b.sealed = true
	}
	return b, c.Outcome == done
}

func (b boxModel) send(c call) (boxModel, bool) {
	switch {
	case b.sealed:
		return b, c.Outcome == sealed
	case b.capacity == mailbox.Rendezvous && c.Outcome == done && b.offer == 0:
		b.offer = c.N
	case b.full():
		return b, c.Outcome == refused
	case b.leftBeforeTheQueued(c.N):
		return b, false
	}
	b.sent++
	b.queued = with(b.queued, message{id: c.N, number: b.sent})
	if excess := len(b.queued) - b.capacity; b.overwrite && excess > 0 {
		b.queued, b.dropped = b.queued[excess:], b.dropped+excess
	}
	return b, c.Outcome == done
}

// leftBeforeTheQueued reports whether the message was taken before one that is queued
// can have been. Such an order would fail at that take anyway, but to carry every order
// of a backlog so far is exponential.
func (b boxModel) leftBeforeTheQueued(id int) bool {
	own, taken := b.takers[id]
	return taken && slices.ContainsFunc(b.queued, func(m message) bool { return own.End < b.takers[m.id].Start })
}

func (b boxModel) take(c call) (boxModel, bool) {
	switch {
	case len(b.queued) == 0 && b.sealed && len(b.lent) == 0:
		return b, c.Outcome == sealed
	case len(b.queued) == 0:
		return b, c.Outcome == refused
	}
	m := b.queued[0]
	b.queued = b.queued[1:]
	if c.Verb == accept {
		m.attempts, m.borrower = m.attempts+1, c.Client
		b.lent = with(b.lent, m)
	}
	return b, c.Outcome == done && c.N == m.id && (c.Verb == receive || c.Attempt == m.attempts)
}

// recall ends the chosen loans, and returns their messages.
func (b *boxModel) recall(chosen func(message) bool) (recalled []message) {
	var kept []message
	for _, m := range b.lent {
		if chosen(m) {
			m.borrower = 0
			recalled = append(recalled, m)
		} else {
			kept = append(kept, m)
		}
	}
	b.lent = kept
	return recalled
}

// holds says how much of something each client has.
type holds [maxClients]int

func (h holds) total() (n int) {
	for _, held := range h {
		n += held
	}
	return n
}

// change adds n to what the client holds if that is possible, and reports whether
// the call's outcome says the same.
func (h *holds) change(c call, n int, possible bool, otherwise outcome) bool {
	if !possible {
		return c.Outcome == otherwise
	}
	h[c.Client] += n
	return c.Outcome == done
}

func (h *holds) giveBack(c call, n int) bool { return h.change(c, -n, h[c.Client] >= n, notHeld) }

// lockModel is a read-write mutex, and so a mutex too.
type lockModel struct{ writers, readers holds }

func (l lockModel) equal(o lockModel) bool { return l == o }

func (l lockModel) step(c call) (lockModel, bool) {
	var ok bool
	switch c.Verb {
	case lock:
		ok = l.writers.change(c, 1, l.writers.total()+l.readers.total() == 0, refused)
	case rlock:
		ok = l.readers.change(c, 1, l.writers.total() == 0, refused)
	case unlock:
		ok = l.writers.giveBack(c, 1)
	case runlock:
		ok = l.readers.giveBack(c, 1)
	case reopen:
		l.writers[c.Client], l.readers[c.Client], ok = 0, 0, c.Outcome == done
	}
	return l, ok
}

// permitModel is a semaphore. Acquired permits stay in the pool.
type permitModel struct {
	ceiling, pool int
	held          holds
}

func (p permitModel) equal(o permitModel) bool { return p == o }

func (p permitModel) step(c call) (permitModel, bool) {
	free, ok := p.pool-p.held.total(), c.Outcome == done
	switch {
	case c.Verb == wait && free == 0:
		ok = c.Outcome == refused
	case c.Verb == wait:
		p.pool--
	case c.Verb == post && p.pool == p.ceiling, c.Verb == acquire && c.N > p.ceiling:
		ok = c.Outcome == invalid
	case c.Verb == post:
		p.pool++
	case c.Verb == acquire:
		ok = p.held.change(c, c.N, c.N <= free, refused)
	case c.Verb == release:
		ok = p.held.giveBack(c, c.N)
	case c.Verb == value:
		ok = ok && c.N == free
	case c.Verb == reopen:
		p.held[c.Client] = 0
	}
	return p, ok
}
