package inspect

// A wait is blocked if the processes that are stuck have more of the object than
// it can spare, or if it stands in line behind one that is blocked. A process is
// stuck if a wait of its own is blocked. The search begins with every waiting
// process stuck, and frees them until none can be freed. So a cycle that any
// running process could break is not reported.
//
// One look is not one instant, and could join waits that never overlapped. So
// only what two looks both show counts: the same record, which was then waiting
// all the while, and the same holders.

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/describe"
)

// A Cycle is a ring of steps, each of which waits for the next one's process.
type Cycle []Step

// A Step is one process's wait for another.
type Step struct {
	Process
	Kind     string   `json:"kind,omitempty"`
	Object   string   `json:"object,omitempty"`
	Relation Relation `json:"relation"`
}

// A Relation says what the next process in a cycle has to do with a step.
type Relation = describe.Relation

// The relations.
const (
	HeldBy           = describe.HeldBy
	OwnedBy          = describe.OwnedBy
	Missing          = describe.Missing
	Behind  Relation = "behind" // in line
	Runs    Relation = "runs"   // as a command; the step has no object
)

// A waitFor is one wait, as an edge of the graph.
type waitFor struct {
	key  waitKey
	step Step
	bell uint64

	shares map[Process]int64 // shared between waits, so never changed
	spare  int64             // below 0 if it waits for something that nobody holds
	ahead  *waitFor          // comes earlier in the list of waits

	blocker *waitFor // itself, the one ahead that holds it up, or nil
}

// A waitKey is the same in two looks if the wait lasted from one to the other.
type waitKey struct {
	object   uint64
	who      Process
	ref      block.Ref
	since    time.Duration
	progress uint64
}

// Deadlocks returns the cycles of processes in dir that stay as they are for the
// time settle. It takes that long only if a first look finds any.
func Deadlocks(dir string, settle time.Duration) ([]Cycle, error) {
	before, err := findWaits(dir)
	if err != nil || len(cycles(before)) == 0 {
		return []Cycle{}, err
	}
	time.Sleep(settle)
	after, err := findWaits(dir)
	keepLasting(after, before)
	return cycles(after), err
}

func findWaits(dir string) (waits []*waitFor, err error) {
	objects, err := List(dir)
	var holders []Holder
	for _, o := range Flatten(objects) {
		waits, holders = append(waits, o.waits...), append(holders, o.Holders...)
	}
	return append(waits, commandWaits(holders, waits)...), err
}

// keepLasting takes from each wait whatever the earlier look did not show too.
func keepLasting(waits, earlier []*waitFor) {
	before := map[waitKey]*waitFor{}
	for _, w := range earlier {
		before[w.key] = w
	}
	for _, w := range waits {
		was := before[w.key]
		if was == nil {
			w.shares, w.ahead = nil, nil
			continue
		}
		if !maps.Equal(w.shares, was.shares) {
			lasting := map[Process]int64{}
			for p, n := range w.shares {
				lasting[p] = min(n, was.shares[p])
			}
			w.shares = lasting
		}
	}
}

// heldUp returns the other processes that block w. Its own process alone does
// not, since another goroutine there may be the holder.
func (w *waitFor) heldUp(stuck map[Process]bool) (by []Process) {
	var lost int64
	for p, n := range w.shares {
		if stuck[p] && n > 0 {
			if lost += n; p != w.step.Process {
				by = append(by, p)
			}
		}
	}
	if w.spare < 0 || lost <= w.spare {
		return nil
	}
	return by
}

// findStuck sets each wait's blocker.
func findStuck(waits []*waitFor) map[Process]bool {
	stuck := map[Process]bool{}
	for _, w := range waits {
		stuck[w.step.Process] = true
	}
	for {
		still := map[Process]bool{}
		for _, w := range waits {
			if w.blocker = nil; len(w.heldUp(stuck)) > 0 {
				w.blocker = w
			} else if w.ahead != nil {
				w.blocker = w.ahead.blocker
			}
			if w.blocker != nil {
				still[w.step.Process] = true
			}
		}
		if len(still) == len(stuck) {
			return stuck
		}
		stuck = still
	}
}

type edge struct {
	Step
	to Process
}

func byPID(a, b Process) int { return cmp.Or(cmp.Compare(a.PID, b.PID), cmp.Compare(a.id, b.id)) }

// cycles returns the shortest cycle through each wait that lies on any. There
// can be exponentially many others, and they would name no further wait.
func cycles(waits []*waitFor) []Cycle {
	stuck := findStuck(waits)
	from, targets := map[Process][]edge{}, map[Process]bool{}
	seen := map[edge]bool{}
	for _, w := range waits {
		step, next := w.step, w.heldUp(stuck)
		if w.blocker != nil && w.blocker != w && w.blocker.step.Process != step.Process {
			step.Relation, next = Behind, []Process{w.blocker.step.Process}
		}
		slices.SortFunc(next, byPID)
		for _, p := range next {
			if e := (edge{step, p}); !seen[e] {
				from[step.Process], targets[p], seen[e] = append(from[step.Process], e), true, true
			}
		}
	}
	found, shown := []Cycle{}, map[Step]bool{}
	for _, p := range slices.SortedFunc(maps.Keys(targets), byPID) {
		for _, e := range from[p] {
			if shown[e.Step] {
				continue
			}
			if c := shortestCycle(from, e); c != nil {
				found = append(found, c)
				for _, step := range c {
					shown[step] = true
				}
			}
		}
	}
	return found
}

func shortestCycle(from map[Process][]edge, first edge) Cycle {
	reachedBy := map[Process]Step{first.to: first.Step}
	for queue := []Process{first.to}; len(queue) > 0; queue = queue[1:] {
		for _, e := range from[queue[0]] {
			if e.to == first.Process {
				c := Cycle{e.Step}
				for c[0].Process != first.Process {
					c = slices.Insert(c, 0, reachedBy[c[0].Process])
				}
				return c
			}
			if _, reached := reachedBy[e.to]; !reached {
				reachedBy[e.to], queue = e.Step, append(queue, e.to)
			}
		}
	}
	return nil
}
