//go:build linux

package harsh_test

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

const allowed = 10 * time.Minute

// timekeeper answers each call with how long its caller seems to allow, or makes such a call.
var timekeeper = proctest.NewRole("timekeeper", func(args []string) {
	m := proctest.Must(mailbox.TryOpen[int]("box", mailbox.Dir(args[0])))
	ctx, cancel := context.WithTimeout(context.Background(), allowed)
	defer cancel()
	if args[1] == "call" {
		proctest.Say(proctest.Must(mailbox.Call[time.Duration](ctx, m, 0)).Round(allowed / 2))
		return
	}
	proctest.Check(mailbox.Serve(context.Background(), m, 1, func(ctx context.Context, _ int) (time.Duration, error) {
		deadline, _ := ctx.Deadline()
		return time.Until(deadline), nil
	}))
})

// startAhead starts a timekeeper whose monotonic clock is so many seconds ahead.
func startAhead(t *testing.T, seconds int, args ...string) *proctest.Child {
	inner := timekeeper.Command(args...)
	cmd := exec.Command("unshare", append([]string{"--time", fmt.Sprint("--monotonic=", seconds), "--kill-child", inner.Path}, args...)...)
	cmd.Env, cmd.Stderr = inner.Env, inner.Stderr
	return proctest.Launch(t, cmd, nil)
}

func TestTimesKeepTheirMeaningAcrossTimeNamespaces(t *testing.T) {
	proctest.SkipIfPortable(t, "only Linux has time namespaces")
	t.Parallel()
	needRoot(t, "for time namespaces")
	proctest.Need(t, exec.Command("unshare", "--time", "--fork", "true").Run(), "install util-linux, on a kernel with time namespaces")
	for _, ahead := range []struct{ server, caller int }{{3600, 0}, {0, 3600}, {3600, 3600}, {7200, 3600}} {
		t.Run(fmt.Sprintf("%+v", ahead), func(t *testing.T) {
			dir := t.TempDir()
			m := use(mailbox.Create[int]("box", 1, mailbox.Dir(dir), mailbox.Persistent()))(t)
			began := time.Now()
			server := startAhead(t, ahead.server, dir, "serve")
			proctest.AwaitWaiters(t, dir, "box", 1)
			proctest.OutlastOvertaking()
			waited := got(inspect.Look(dir, "box"))(t).Waiters[0].Seconds
			assert.Positive(t, waited)
			assert.Less(t, waited, time.Since(began).Seconds())

			startAhead(t, ahead.caller, dir, "call").Expect(allowed.String()).Wait()
			require.NoError(t, m.Seal())
			server.Wait()
		})
	}
}

// descendant says who it is. While it has generations to go, it starts the next when told to.
var descendant = proctest.NewRole("descendant", func(generations []string) {
	name := strings.TrimSpace(string(proctest.Must(os.ReadFile("/proc/self/comm"))))
	proctest.Say(name, os.Args[0], proctest.Must(os.Executable()))
	if len(generations) > 0 {
		proctest.Hear()
		cmd := link.Self(generations[1:]...)
		cmd.Stdin = os.Stdin
		proctest.Check(link.Start(cmd, nil))
		proctest.Check(cmd.Wait())
	}
})

func TestSelfIsThisProgramAfterItsFileHasChanged(t *testing.T) {
	proctest.SkipIfPortable(t, "a program can be found only by its path")
	for name, change := range map[string]func(path string) error{
		"deleted": os.Remove,
		"replaced": func(path string) error {
			proctest.Check(os.WriteFile(path+".new", []byte("#!/bin/sh\necho the new file\n"), 0o700))
			return os.Rename(path+".new", path)
		},
	} {
		t.Run(name, func(t *testing.T) {
			cmd := descendant.Command("child", "grandchild")
			path := filepath.Join(got(filepath.EvalSymlinks(t.TempDir()))(t), "program")
			// A copy that this process wrote could still be open in a child that it is starting.
			require.NoError(t, exec.Command("cp", cmd.Path, path).Run())
			cmd.Path, cmd.Args[0] = path, path
			identity := fmt.Sprint("program ", path, " ", path)
			parent := proctest.Launch(t, cmd, nil).Expect(identity)
			require.NoError(t, change(path))
			parent.Tell("go").Expect(identity).Tell("go").Expect(identity).Wait()
		})
	}
}

// hoarder opens handles until its address space runs out, and then one more after closing one.
var hoarder = proctest.NewRole("hoarder", func(args []string) {
	open := func() (io.Closer, error) {
		if args[1] == "mutex" {
			return sync.OpenMutex("", sync.Dir(args[0]))
		}
		return mailbox.Create[int]("", 1, mailbox.Dir(args[0]))
	}
	first := proctest.Must(open())
	runtime.KeepAlive(make([]byte, 16<<20)) // so that Go's heap need not grow later
	runtime.GC()
	var pages uint64
	proctest.Must(fmt.Sscan(string(proctest.Must(os.ReadFile("/proc/self/statm"))), &pages))
	limit := pages*uint64(os.Getpagesize()) + 500<<20
	proctest.Check(unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: limit, Max: limit}))
	var err error
	for err == nil {
		_, err = open()
	}
	proctest.Say(err)
	proctest.Check(first.Close())
	proctest.Must(open())
})

func TestWantOfAddressSpaceIsNamed(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"mailbox", "mutex"} {
		child := hoarder.Start(t, nil, t.TempDir(), kind)
		complaint := child.Line()
		for _, words := range []string{"cannot allocate memory", "address space", "16 MiB", "64 MiB", "ulimit -v"} {
			assert.Contains(t, complaint, words)
		}
		child.Wait()
	}
}
