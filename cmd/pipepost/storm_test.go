package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
)

// stormJob runs its step two processes down, under a lock of the kernel's that is named
// for the message and lasts while any of the run does. By $RANDOM it takes TERM or KILL itself.
const stormJob = `exec 9>> "lock.$0"
flock -n 9 || echo "$0" >> overlapped
[ $((RANDOM % 2)) = 0 ] && apart='timeout 60'
$apart sh -c 'sleep 0.02; echo "$0" >> finished' "$0" > /dev/null 2>&1 &
case $((RANDOM % 12)) in 0) kill -KILL $$ ;; 1) kill -TERM $$ ;; esac
wait $!`

func TestStormLosesNoJobAndOverlapsNoRuns(t *testing.T) { storm(t, 60) }

func TestSoakStormOfJobs(t *testing.T) {
	if os.Getenv("PIPEPOST_SOAK") == "" {
		t.Skip("set PIPEPOST_SOAK=1")
	}
	storm(t, 1500)
}

// storm kills and stops two workers and two movers, the given number of times in all.
func storm(t *testing.T, blows int) {
	s, files, random := newShell(t), t.TempDir(), rand.New(rand.NewPCG(1, uint64(blows)))
	persistent := func(name string, capacity int) *mailbox.Mailbox[string] {
		m := proctest.Must(mailbox.Create[string](name, capacity, mailbox.Dir(s.dir), mailbox.Persistent()))
		t.Cleanup(func() { m.Close() })
		return m
	}
	jobs, moving := persistent("jobs", mailbox.Unbounded), persistent("in", mailbox.Unbounded)
	persistent("narrow", 4)
	persistent("out", mailbox.Unbounded)
	job := stormJob
	if sys.Portable { // which cannot find a step that has left the job's process group
		job = strings.Replace(job, "timeout 60", "timeout --foreground 60", 1)
	}
	work := func(flags ...string) []string {
		return slices.Concat([]string{"work", "jobs", "-j", "3", "--arg", "--max-attempts", "1000"}, flags, []string{"--", "bash", "-c", job})
	}
	// A killed mover may repeat a message, and the two copies could rightly run at
	// once. So the movers have messages of their own.
	roles := [][]string{work(), work("--retry-delay", "1us"), {"move", "in", "narrow"}, {"move", "narrow", "out"}}
	start := func(args []string) *exec.Cmd {
		cmd := s.command(args...)
		cmd.Dir = files
		require.NoError(t, cmd.Start())
		return cmd
	}
	var running []*exec.Cmd
	t.Cleanup(func() {
		for _, cmd := range running {
			_ = cmd.Process.Kill()
			_ = cmd.Wait()
		}
	})
	for _, args := range roles {
		running = append(running, start(args))
	}

	var sentJobs, sentMoving []string
	for blow := range blows {
		sentJobs = append(sentJobs, strconv.Itoa(blow))
		require.NoError(t, jobs.Send(t.Context(), sentJobs[blow]))
		for i := range 100 {
			sentMoving = append(sentMoving, fmt.Sprint(blow, ".", i))
		}
		time.Sleep(time.Duration(random.IntN(20_000)) * time.Microsecond)
		proctest.Must(moving.SendBatch(t.Context(), sentMoving[100*blow:]))
		victim := random.IntN(len(roles))
		require.NoError(t, running[victim].Process.Signal([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[random.IntN(2)]))
		require.Contains(t, []int{-1, 143}, s.ended(running[victim]), roles[victim])
		running[victim] = start(roles[victim])
	}

	s.ok("seal", "jobs")
	s.ok("seal", "in")
	for i, cmd := range running {
		if i == len(running)-1 {
			s.ok("seal", "narrow")
		}
		require.Zero(t, s.ended(cmd), roles[i])
	}
	distinct := func(words []string) []string { return slices.Compact(slices.Sorted(slices.Values(words))) }
	assert.NoFileExists(t, filepath.Join(files, "overlapped"))
	assert.Equal(t, distinct(sentJobs), distinct(strings.Fields(string(proctest.Must(os.ReadFile(filepath.Join(files, "finished")))))))
	moved := strings.Fields(s.ok("recv", "out", "--no-wait"))
	assert.Equal(t, sentMoving, slices.Compact(moved))
}
