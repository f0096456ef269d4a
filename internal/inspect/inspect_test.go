package inspect

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

func TestMain(m *testing.M) { proctest.Main(m) }

// actor does what each line says, such as "acquire s 2", and answers "ok".
var actor = proctest.NewRole("actor", func(args []string) {
	ctx, dir, boxes := context.Background(), sync.Dir(args[0]), mailbox.Dir(args[0])
	var kept []any // from the garbage collector
	barriers := map[string]*sync.Barrier{}
	for {
		var verb, name string
		var n int
		_, _ = fmt.Sscan(proctest.Hear(), &verb, &name, &n)
		switch verb {
		case "lock":
			proctest.Check(keep(&kept, proctest.Must(sync.OpenMutex(name, dir))).Lock(ctx))
		case "write":
			proctest.Check(keep(&kept, proctest.Must(sync.OpenRWMutex(name, dir))).Lock(ctx))
		case "read":
			proctest.Check(keep(&kept, proctest.Must(sync.OpenRWMutex(name, dir))).RLock(ctx))
		case "acquire": // the name is the number of permits
			proctest.Check(keep(&kept, proctest.Must(sync.OpenSemaphore(name, proctest.Must(strconv.Atoi(name)), dir))).Acquire(ctx, n))
		case "meet":
			if barriers[name] == nil {
				barriers[name] = proctest.Must(sync.OpenBarrier(name, n, dir))
			}
			proctest.Must(barriers[name].Wait(ctx))
		case "own":
			keep(&kept, proctest.Must(mailbox.Create[int](name, n, boxes)))
		case "send":
			proctest.Check(keep(&kept, proctest.Must(mailbox.Open[int](ctx, name, boxes))).Send(ctx, n))
		case "call":
			proctest.Must(mailbox.Call[int](ctx, proctest.Must(mailbox.Open[int](ctx, name, boxes)), n))
		}
		proctest.Say("ok")
	}
})

func keep[T any](kept *[]any, v T) T {
	*kept = append(*kept, v)
	return v
}

// A stage has actors, named by letters, in one directory.
type stage struct {
	*testing.T
	dir    string
	actors map[string]*proctest.Child
}

// play runs steps such as "A lock m". One that ends in "..." is left waiting.
func play(t *testing.T, steps ...string) stage {
	t.Parallel()
	s := stage{t, t.TempDir(), map[string]*proctest.Child{}}
	waiters := map[string]int{}
	for _, step := range steps {
		who, line, _ := strings.Cut(step, " ")
		if s.actors[who] == nil {
			s.actors[who] = actor.Start(t, nil, s.dir)
		}
		line, waits := strings.CutSuffix(line, "...")
		if line != "ok" {
			s.actors[who].Tell(line)
		}
		if !waits {
			s.actors[who].Expect("ok")
			continue
		}
		name := strings.Fields(line)[1]
		waiters[name]++
		require.Eventually(t, func() bool {
			o, _ := Look(s.dir, name)
			if o.Barrier != nil {
				return len(o.Waiters) > 0
			}
			return len(o.Waiters) == waiters[name]
		}, proctest.Patience, time.Millisecond, step)
		proctest.OutlastOvertaking()
	}
	return s
}

func (s stage) letter(p Process) string {
	for letter, c := range s.actors {
		if c.PID() == p.PID {
			return letter
		}
	}
	return "?"
}

func (s stage) summary(name string) string {
	o, err := Look(s.dir, name)
	require.NoError(s, err)
	parts := []string{o.Kind + " " + o.State}
	for _, p := range o.Owners {
		parts = append(parts, s.letter(p)+" owns")
	}
	for _, h := range o.Holders {
		parts = append(parts, fmt.Sprint(s.letter(h.Process), " holds ", h.Count, " ", h.Holds))
	}
	for _, w := range o.Waiters {
		parts = append(parts, fmt.Sprint(s.letter(w.Process), " wants ", w.Count, " ", w.Wants))
	}
	return strings.Join(parts, ", ")
}

func (s stage) files() map[string]string {
	files := map[string]string{}
	require.NoError(s, filepath.WalkDir(s.dir, func(path string, e fs.DirEntry, err error) error {
		if files[path] = ""; err == nil && e.Type().IsRegular() {
			files[path] = string(proctest.Must(os.ReadFile(path)))
		}
		return err
	}))
	return files
}

func TestHoldersAndWaitersAreShownAndUntouched(t *testing.T) {
	s := play(t, "A lock m", "A read rw", "A acquire 3 2", "A own q 1", "B send q", "B send q...",
		"C lock m...", "D write rw...", "E read rw...", "F acquire 3 2...", "G call q...")
	for _, c := range s.actors {
		c.Stop()
	}
	before := s.files()
	assert.Equal(t, "mutex locked, A holds 1 lock, C wants 1 lock", s.summary("m"))
	assert.Equal(t, "rwmutex shared, A holds 1 read lock, D wants 1 lock, E wants 1 read lock", s.summary("rw"))
	assert.Equal(t, "semaphore available, A holds 2 permit, F wants 2 permit", s.summary("3"))
	assert.Equal(t, "mailbox open, A owns, B wants 1 room, G wants 1 room", s.summary("q"))

	s.actors["A"].Kill()
	s.actors["C"].Kill()
	assert.Equal(t, "mutex abandoned", s.summary("m"))
	assert.Equal(t, "mailbox dead", s.summary("q"))
	assert.Empty(t, proctest.Must(Deadlocks(s.dir, 0)))
	assert.True(t, assert.ObjectsAreEqual(before, s.files()), "looking changed a file")
}

func TestLinksLoansAndRates(t *testing.T) {
	dir, ctx := t.TempDir(), proctest.Context(t)
	from := proctest.Must(mailbox.Register[int]("from", 5, mailbox.Dir(dir)))
	defer from.Close()
	to := proctest.Must(mailbox.Register[int]("to", 5, mailbox.Dir(dir)))
	defer to.Close()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "stray"), nil, 0o600))
	require.NoError(t, from.Send(ctx, "to", 1))
	before := proctest.Must(List(dir))
	require.NoError(t, from.Send(ctx, "to", 2))
	require.NoError(t, from.Send(ctx, "to", 3))
	proctest.Must(to.Accept(ctx))
	now := proctest.Must(List(dir))
	Rate(now, before)

	all := Flatten(now)
	require.Len(t, all, 3)
	link := all[2]
	assert.Equal(t, "from -> to", link.Name)
	assert.Equal(t, 2, link.Depth)
	require.Len(t, link.Holders, 1)
	assert.Equal(t, os.Getpid(), link.Holders[0].PID)
	if !sys.Portable { // which cannot see command lines
		assert.Contains(t, link.Holders[0].Command, os.Args[0])
	}
	assert.Positive(t, link.ReceiveRate)
	assert.InEpsilon(t, 2*link.ReceiveRate, link.SendRate, 1e-9)
}
