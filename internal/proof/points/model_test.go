//go:build faults

package points

import (
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

// objectName is the name of the object that a scene is about.
const objectName = "it"

// A subject is a kind of object, with its settings.
type subject interface {
	kit(dir, who string) kit
	model(*stage) model
}

// A model knows what the calls on a subject may do.
type model interface {
	// begin completes a call's request, and reports whether the call applies.
	begin(*op) bool
	// excuses reports whether a call may fail as it did.
	excuses(*op) bool
	// end is told that a call has returned, or that its process has died.
	end(*op)
	// gone is told that an actor has died.
	gone(who string)
	// unrest objects to a sleeper that could go on, and to a state that cannot be.
	unrest(sight) error
	// probe makes calls while the victim is stopped.
	probe()
	// finish checks that all is whole, when no call is in progress.
	finish()
}

// indifferent has the methods that a model need not have.
type indifferent struct{}

func (indifferent) begin(*op) bool   { return true }
func (indifferent) excuses(*op) bool { return false }
func (indifferent) end(*op)          {}
func (indifferent) gone(string)      {}

// A sight is a read-only look at an object. Its Block is nil if there is none.
type sight struct {
	*block.Block
	root names.Root
}

func (s *stage) look(name string, use func(sight)) {
	view, err := object.View(s.root, name)
	if err == nil {
		defer view.Close()
	}
	use(sight{view, s.root})
}

func (v sight) living(r block.Ref) bool { return v.Living(v.root, r) }

// waiting counts the live waiters on the lists.
func (v sight) waiting(lists ...wait.List) (n int) {
	for e := range wait.Records(v.Block) {
		if slices.Contains(lists, e.List()) && v.living(e.Ref()) {
			n += e.Goroutines()
		}
	}
	return n
}

// owners returns the PIDs of the live owners.
func (v sight) owners() (pids []int) {
	if v.Block == nil || v.Gone() {
		return nil
	}
	for r := range v.Refs {
		if v.Role(r)&block.Owner != 0 && v.living(r) {
			pid, _ := v.Who(r)
			pids = append(pids, pid)
		}
	}
	return pids
}

// ended reports whether the object is no more, though nobody may have noticed.
func (v sight) ended() bool {
	return v.Block == nil || v.Gone() || v.Has(block.Owned) && len(v.owners()) == 0
}

func (s *stage) hasEnded(name string) (ended bool) {
	s.look(name, func(v sight) { ended = v.ended() })
	return ended
}
