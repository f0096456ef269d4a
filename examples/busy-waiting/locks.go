package main

import (
	"context"
	"sync/atomic"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/sync"
)

// A lock is for two processes, numbered 0 and 1. All but the last keep their
// variables in a shared mapping. Those are atomic because the algorithms need
// every load and store to be seen in order, which plain ones are not.
type lock interface {
	enter(me int32)
	leave(me int32)
}

type noLock struct{}

func (noLock) enter(int32) {}
func (noLock) leave(int32) {}

// With alternation, neither process can enter twice running, even if the other
// has no wish to.
type alternation struct{ turn atomic.Int32 }

func (l *alternation) enter(me int32) {
	for l.turn.Load() != me {
	}
}

func (l *alternation) leave(me int32) { l.turn.Store(1 - me) }

// In peterson the turn matters only when both want to enter.
type peterson struct {
	wants [2]atomic.Bool
	turn  atomic.Int32
}

func (l *peterson) enter(me int32) {
	other := 1 - me
	l.wants[me].Store(true)
	l.turn.Store(other)
	for l.wants[other].Load() && l.turn.Load() == other {
	}
}

func (l *peterson) leave(me int32) { l.wants[me].Store(false) }

// In Lamport's bakery each process takes a number, and the lowest goes first.
type bakery struct {
	choosing [2]atomic.Bool
	number   [2]atomic.Int64
}

func (l *bakery) enter(me int32) {
	other := 1 - me
	l.choosing[me].Store(true)
	mine := l.number[other].Load() + 1
	l.number[me].Store(mine)
	l.choosing[me].Store(false)
	for l.choosing[other].Load() {
	}
	for {
		theirs := l.number[other].Load()
		if theirs == 0 || mine < theirs || mine == theirs && me < other {
			return
		}
	}
}

func (l *bakery) leave(me int32) { l.number[me].Store(0) }

// testAndSet needs an instruction that reads and writes at once, and is not fair.
type testAndSet struct{ held atomic.Bool }

func (l *testAndSet) enter(int32) {
	for l.held.Swap(true) {
	}
}

func (l *testAndSet) leave(int32) { l.held.Store(false) }

// mutex sleeps where the others spin.
type mutex struct{ *sync.Mutex }

func (l mutex) enter(int32) { demo.Check(l.Lock(context.Background())) }
func (l mutex) leave(int32) { demo.Check(l.Unlock()) }
