package control

import (
	"context"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
)

// A Waiter is one goroutine's wait for an object. It is used like this:
//
//	w := h.Waiter(line)
//	defer w.Leave()
//	for {
//		turn, err := w.Look(ctx)
//		// If it is its turn: load the words that matter, and try.
//		// On failure: w.Expect those words, and w.Watch who must act.
//		err = w.Wait(ctx)
//	}
//
// The first rounds only spin. Then it joins its list, and after one more look
// it sleeps.
type Waiter struct {
	// Tag is shown in the record, and must be set before the first Wait.
	Tag uint64
	// Outlives keeps the wait going when the object is gone.
	Outlives bool

	h       *Handle
	list    List
	entry   Entry // once joined
	turn    bool
	follows bool // the waiter before it is of this handle, and no signal can move either

	stamps  [5]peer.Stamp
	nstamps int
	refs    [2]Ref
	nrefs   int
	more    []Ref

	busyUntil time.Duration
	spinUntil time.Duration
	spun      bool // the spin is used up until the next sleep
	covering  bool // it has disarmed the line while it spins
	missed    bool // and a change has come since, for which nobody was rung
	slept     bool
	giveUp    time.Duration
}

// Patience is how long a Try call waits for a process that is in its way.
const Patience = 10 * time.Millisecond

type impatient struct {
	context.Context
	_ int
}

// These contexts are for calls that must not wait for the object's state to
// change. With them Wait gives errs.Busy after Patience, or at once.
var (
	Briefly   context.Context = &impatient{Context: context.Background()}
	Instantly context.Context = &impatient{Context: context.Background()}
)

// Trying reports whether ctx is Briefly or Instantly.
func Trying(ctx context.Context) bool {
	_, ok := ctx.(*impatient)
	return ok
}

// Waiter returns a waiter for a line, or for Aside.
func (h *Handle) Waiter(l List) Waiter { return Waiter{h: h, list: l} }

// Joined reports whether the waiter has a record, and so may sleep next.
func (w *Waiter) Joined() bool { return w.entry.record != nil }

// Join takes a record now, in the given class.
func (w *Waiter) Join(class Class) (err error) {
	if w.entry, err = w.h.newRecord(w.list, class, w.Tag, 0); err == nil && w.list.ordered() {
		w.h.line(w.list).oldest.CompareAndSwap(0, w.entry.since.Load())
		fault.Point("line.joined")
	}
	return err
}

// Park takes a record on the condition given by Tag. The waiter has no turn
// until another moves it to its line.
func (w *Waiter) Park(rank int) (err error) {
	w.entry, err = w.h.newRecord(Parked, Usual, w.Tag, int64(rank))
	return err
}

// Entry returns the waiter's record as it is now. The waiter must have joined.
func (w *Waiter) Entry() Entry {
	w.entry.seen = w.entry.state.Load()
	return w.entry
}

// Unpark leaves the condition, and reports false if a signal came first.
func (w *Waiter) Unpark() bool {
	if e := w.Entry(); e.List() != Parked && e.List() != moving || !e.Free() {
		return false
	}
	fault.Point("record.unparked")
	w.entry = Entry{}
	return true
}

// Look begins a round. It reports whether the waiter may try, or why it must
// give up.
func (w *Waiter) Look(ctx context.Context) (turn bool, err error) {
	h := w.h
	life := h.Life()
	switch {
	case h.closed.Load() != 0:
		return false, fs.ErrClosed
	case life&goneMask != 0 && !w.Outlives:
		return false, errs.Gone
	case ctx.Err() != nil:
		return false, ctx.Err()
	}
	w.nstamps, w.nrefs, w.more, w.follows = 0, 0, w.more[:0], false
	w.Expect(&h.closed, 0)
	w.Expect(&h.header.life, life)
	w.turn = w.findTurn()
	return w.turn, nil
}

func (w *Waiter) findTurn() bool {
	if !w.Joined() {
		return !w.list.ordered() || w.h.Open(w.list)
	}
	e := w.Entry()
	if e.List() != w.list {
		w.Expect(&e.state, e.seen)
		return false
	}
	if !w.list.ordered() {
		return true
	}
	place := e.Order()
	if _, before, _ := w.h.survey(w.list, place); before.record != nil {
		w.Expect(&before.state, before.seen)
		w.Watch(before.Ref())
		if e.Mark() != 0 { // a signal that is undone and made again can put it first
			w.Expect(&e.order, place)
		}
		w.follows = before.Ref() == w.h.Ref && before.Mark() == 0 && e.Mark() == 0
		return false
	}
	if oldest := &w.h.line(w.list).oldest; oldest.Load() == 0 || oldest.Load() != e.since.Load() && !w.h.relaxed[w.list] {
		oldest.Store(w.h.clockFor(e))
	}
	return true
}

// Expect ends the next Wait when the word no longer has the value seen.
func (w *Waiter) Expect(word *atomic.Uint64, seen uint64) {
	w.stamps[w.nstamps] = peer.Stamp{Word: word, Seen: seen}
	w.nstamps++
}

// ExpectRelease reports whether r holds anything, and if so ends the next Wait
// when that changes or r ends.
func (w *Waiter) ExpectRelease(r Ref) bool {
	word := &w.h.slot(r).held
	seen := word.Load()
	if seen&^lowBits != r.tag() || seen&lowBits == 0 || !w.h.Attached(r) {
		return false
	}
	w.Expect(word, seen)
	w.Watch(r)
	return true
}

// Watch ends the next sleep when r closes or dies. By then, or at the next
// round's sleep, r has been made stale.
func (w *Waiter) Watch(r Ref) {
	switch {
	case r == 0 || r == w.h.Ref || !w.Joined():
	case w.nrefs < len(w.refs):
		w.refs[w.nrefs] = r
		w.nrefs++
	default:
		w.more = append(w.more, r)
	}
}

// Leave ends the wait, and wakes the next in line.
func (w *Waiter) Leave() { w.leave(true) }

// Pass ends the wait for a caller that took all there was. If that may not be
// so, the caller must look, and Wake the line, after it.
func (w *Waiter) Pass() { w.leave(false) }

// Noticed reports whether others depend on how the waiter leaves. If not, Leave
// and Pass do nothing.
func (w *Waiter) Noticed() bool { return w.Joined() || w.covering }

func (w *Waiter) leave(ring bool) {
	w.uncover(ring)
	if !w.Joined() {
		return
	}
	place := w.entry.Order()
	for !w.Entry().Free() { // another has just moved it
	}
	fault.Point("record.freed")
	w.h.Bell.Stir()
	if w.entry.List().ordered() {
		w.h.left(w.list, place, ring)
	}
	w.entry = Entry{}
}
