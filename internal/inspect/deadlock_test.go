package inspect

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/sync"
)

func (s stage) cycles() (all []string) {
	for _, c := range proctest.Must(Deadlocks(s.dir, 0)) {
		var steps []string
		for i, step := range c {
			steps = append(steps, fmt.Sprint(s.letter(step.Process), " ", step.Object, " ", step.Relation, " ", s.letter(c[(i+1)%len(c)].Process)))
		}
		slices.Sort(steps)
		all = append(all, strings.Join(steps, ", "))
	}
	return all
}

func TestDeadlocks(t *testing.T) {
	for name, c := range map[string]struct{ steps, want string }{
		"mutexes, and a bystander": {
			"A lock a; B lock b; C lock c; A lock b...; B lock c...; D lock a...; C lock a...",
			"A b held by B, B c held by C, C a held by A",
		},
		"two cycles": {
			"A lock a; B lock b; A lock b...; B lock a...; C lock c; D lock d; C lock d...; D lock c...",
			"A b held by B, B a held by A; C d held by D, D c held by C",
		},
		"a chain":                   {"A lock a; B lock b; B lock a...; C lock b...", ""},
		"one process":               {"A lock a; A lock a...; B lock a...", ""},
		"permits":                   {"A acquire 2 1; B acquire 2 1; A acquire 2 1...; B acquire 2 1...", "A 2 held by B, B 2 held by A"},
		"a third holder runs":       {"A acquire 3 1; B acquire 3 1; C acquire 3 1; A acquire 3 1...; B acquire 3 1...", ""},
		"a third holder is too few": {"A acquire 3 1; C acquire 3 1; B lock m; A lock m...; B acquire 3 3...", "A m held by B, B 3 held by A"},
		"a third holder will run":   {"A acquire 2 1; C acquire 2 1; D lock d; C lock d...; B lock m; A lock m...; B acquire 2 1...", ""},
		"waiting for a post":        {"A acquire 1 1; B lock m; A lock m...; B acquire 1 2...", ""},
		"behind a large request":    {"A acquire 3 1; B acquire 3 3...; A acquire 3 1...", "A 3 behind B, B 3 held by A"},
		"a nested read lock":        {"A read rw; B write rw...; A read rw...", "A rw behind B, B rw held by A"},
		"one stuck reader of two":   {"A read rw; C read rw; B lock m; A lock m...; B write rw...", "A m held by B, B rw held by A"},
		"a party at a barrier":      {"A meet b 2...; B meet b 2; A ok; A lock m; A meet b 2...; B lock m...", "A b missing B, B m held by A"},
		"full mailboxes":            {"A own a 0; B own b 5; A call b...; B send a...", "A b owned by B, B a owned by A"},
	} {
		t.Run(name, func(t *testing.T) {
			s := play(t, strings.Split(c.steps, "; ")...)
			got := s.cycles()
			slices.Sort(got)
			assert.Equal(t, c.want, strings.Join(got, "; "))
		})
	}
}

func TestAParentThatHoldsIsNotWaitingForItsChild(t *testing.T) {
	s := play(t)
	m := proctest.Must(sync.OpenMutex("m", sync.Dir(s.dir)))
	defer m.Close()
	require.NoError(t, m.Lock(proctest.Context(t)))
	actor.Start(t, nil, s.dir).Tell("lock m")
	require.Eventually(t, func() bool { return len(proctest.Must(Look(s.dir, "m")).Waiters) == 1 }, proctest.Patience, time.Millisecond)
	assert.Empty(t, s.cycles())
}

func TestOnlyWhatBothLooksShowCounts(t *testing.T) {
	a, b, c := Process{PID: 1}, Process{PID: 2}, Process{PID: 3}
	look := func(since time.Duration, holder Process) []*waitFor {
		return []*waitFor{
			{key: waitKey{who: a, since: since}, step: Step{Process: a}, shares: map[Process]int64{holder: 1}},
			{key: waitKey{who: b}, step: Step{Process: b}, shares: map[Process]int64{a: 1}},
		}
	}
	after := func(earlier []*waitFor) []Cycle {
		now := look(1, b)
		keepLasting(now, earlier)
		return cycles(now)
	}
	assert.Len(t, after(look(1, b)), 1)
	assert.Empty(t, after(look(0, b)), "it is a later wait")
	assert.Empty(t, after(look(1, c)), "it is a later holder")
}
