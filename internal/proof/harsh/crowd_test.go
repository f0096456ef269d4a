//go:build linux

package harsh_test

import (
	"context"
	"errors"
	"io"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

func threads(t *testing.T) int { return len(entries(t, "/proc/self/task")) }

// testCrowd has n goroutines wait on each sort of object, and then serves them all.
func testCrowd(t *testing.T, n int) {
	ctx, dir := t.Context(), t.TempDir()
	mutex, event := use(sync.OpenMutex("mutex", sync.Dir(dir)))(t), use(sync.OpenEvent("event", sync.Dir(dir)))(t)
	box := use(mailbox.Create[int]("box", 1, mailbox.Dir(dir)))(t)
	require.NoError(t, mutex.Lock(ctx))
	arrived := make([]bool, n)
	once := func(i int, err error) error {
		if err == nil && arrived[i] {
			return errors.New("a message arrived twice")
		}
		arrived[i] = true
		return err
	}
	each := func(serve func(i int) error) func() error {
		return func() (err error) {
			for i := 0; i < n && err == nil; i++ {
				err = serve(i)
			}
			return err
		}
	}
	for _, tc := range []struct {
		name, object string
		wait         func(i int) error
		serve        func() error
	}{
		{"locks", "mutex", func(int) error { return pass(ctx, mutex) }, mutex.Unlock},
		{"events", "event", func(int) error { return event.Wait(ctx) }, event.Set},
		{"receives", "box", func(int) error { return once(box.Receive(ctx)) }, each(func(i int) error { return box.Send(ctx, i) })},
	} {
		t.Run(tc.name, func(t *testing.T) {
			before, b := threads(t), view(t, dir, tc.object)
			results := gather(t, n, func() int { return proctest.Waiters(b) }, tc.wait)
			// The runtime may start a thread for each CPU, and a few for itself.
			require.LessOrEqual(t, threads(t), before+runtime.GOMAXPROCS(0)+20)
			require.NoError(t, tc.serve())
			requireAll(t, n, results)
			require.Zero(t, proctest.Waiters(b))
		})
	}
}

// gather starts n calls, and returns once all of them wait. It is patient for as
// long as their count grows.
func gather(t *testing.T, n int, waiting func() int, call func(i int) error) <-chan error {
	results := inBackground(n, call)
	for seen := 0; seen < n; time.Sleep(10 * time.Millisecond) {
		proctest.Until(t, "more are waiting", func() bool { return waiting() > seen || len(results) > 0 })
		if len(results) > 0 {
			require.FailNow(t, "a call did not wait", "%v", <-results)
		}
		seen = waiting()
	}
	return results
}

func TestWaitingGoroutinesHoldNoThreads(t *testing.T) {
	if apart(t) {
		testCrowd(t, 2000)
	}
}

func TestSoakWaitingGoroutines(t *testing.T) {
	if soak(t); apart(t) {
		testCrowd(t, 10_000)
	}
}

const (
	crowd     = 1024
	visits    = 5
	killEvery = 16
)

// startCrowd starts the processes, waits until all are in line, and kills some more
// that were in line among them. The children open the object by its name.
func startCrowd(t *testing.T, role proctest.Role, dir, name string, args ...string) (survivors []*proctest.Child) {
	var victims []*proctest.Child
	start := func(id int) *proctest.Child {
		return role.Start(t, nil, append([]string{dir, strconv.Itoa(id)}, args...)...).Expect("open")
	}
	for id := range crowd {
		if survivors = append(survivors, start(id)); id%killEvery == 0 {
			victims = append(victims, start(-1))
		}
	}
	proctest.AwaitWaiters(t, dir, name, crowd+len(victims))
	for _, child := range victims {
		child.Kill()
	}
	return survivors
}

type visit struct{ From, Number int }

var crowdSender = proctest.NewRole("crowd sender", func(args []string) {
	m := proctest.Must(mailbox.TryOpen[visit]("box", mailbox.Dir(args[0])))
	proctest.Say("open")
	for i := range visits {
		proctest.Check(m.Send(context.Background(), visit{proctest.Must(strconv.Atoi(args[1])), i}))
	}
})

func TestSoakManyProcessesOnOneMailbox(t *testing.T) {
	soak(t)
	dir := t.TempDir()
	m := use(mailbox.Create[visit]("box", 1, mailbox.Dir(dir)))(t)
	require.NoError(t, m.TrySend(visit{}))
	senders := startCrowd(t, crowdSender, dir, "box")

	ctx, start := proctest.Context(t), time.Now()
	got(m.Receive(ctx))(t)
	var next [crowd]int
	for range crowd * visits {
		v := got(m.Receive(ctx))(t)
		require.NotEqual(t, -1, v.From, "a sender that was killed while it waited got through")
		require.Equal(t, next[v.From], v.Number)
		next[v.From]++
	}
	t.Logf("%d messages from %d processes in %v", crowd*visits, crowd, time.Since(start))
	for _, child := range senders {
		child.Wait()
	}
	require.NoError(t, m.Seal())
	_, err := m.TryReceive()
	require.ErrorIs(t, err, io.EOF)
}

var crowdLocker = proctest.NewRole("crowd locker", func(args []string) {
	m, count := proctest.Must(sync.OpenMutex("lock", sync.Dir(args[0]))), openTally(args[2])
	proctest.Say("open")
	for range visits {
		proctest.Check(m.Lock(context.Background()))
		count.raise()
		proctest.Check(m.Unlock())
	}
})

func TestSoakManyProcessesOnOneMutex(t *testing.T) {
	soak(t)
	dir, count := t.TempDir(), newTally(t)
	m := use(sync.OpenMutex("lock", sync.Dir(dir)))(t)
	require.True(t, got(m.TryLock())(t))
	lockers := startCrowd(t, crowdLocker, dir, "lock", count.Name())

	start := time.Now()
	require.Zero(t, count.read())
	require.NoError(t, m.Unlock())
	for _, child := range lockers {
		child.Wait()
	}
	t.Logf("%d locks by %d processes in %v", crowd*visits, crowd, time.Since(start))
	require.Equal(t, crowd*visits, count.read())
	require.NoError(t, m.Lock(proctest.Context(t)))
	require.False(t, m.Abandoned())
}
