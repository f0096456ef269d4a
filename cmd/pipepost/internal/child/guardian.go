package child

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/pipepost/pipepost/internal/peer"
)

// A guardian is a second process that keeps a worker's jobs from outliving it.
//
// Invariants:
//   - The guardian holds the worker's bell, and no job does. So the worker counts as
//     alive, and its messages stay on loan, until both processes have ended.
//   - The worker tells it of each family before the fork, and of the group after it.
//     If the worker dies in between, the family is still found by its mark.
//   - The pipe between them ends when the worker does. The guardian then kills the
//     families that it knows, waits until they are gone, and exits.
//   - If the guardian is killed, the worker starts another. If both are killed at
//     once, a job's descendants can outlive its loan.
type guardian struct {
	bell *peer.Bell

	mu       sync.Mutex
	families roll
	process  *os.Process   // or nil, while none runs
	news     *os.File      // its standard input
	ended    chan struct{} // closed once it has been waited for
}

// guardianName leaves out "pipepost", so that a kill by that name spares the guardian.
const guardianName = "job-guardian"

const familiesVariable = "PIPEPOST_FAMILIES"

// A roll has the group of each running family, by its mark.
type roll map[string]int

// over stands in place of the group of a family that is no longer to be killed.
const over = -1

func (r roll) note(f family) {
	if r[f.mark] = f.group; f.group == over {
		delete(r, f.mark)
	}
}

// watch tells the guardian of a family, and starts the guardian if need be.
func (g *guardian) watch(f family) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.families.note(f); g.process == nil {
		return g.start()
	}
	_, _ = fmt.Fprintln(g.news, f.mark, f.group) // if it has died, its successor is told everything
	return nil
}

func (g *guardian) forget(f family) { _ = g.watch(family{mark: f.mark, group: over}) }

func (g *guardian) start() (err error) {
	if len(g.families) == 0 {
		return nil
	}
	defer func() {
		if err != nil {
			err = fmt.Errorf("cannot start the guardian of jobs: %w", err)
		}
	}()
	bell, err := peer.OpenIdentity(g.bell.Root, g.bell.ID)
	if err != nil {
		return err
	}
	lifeline := bell.File("bell")
	defer lifeline.Close()
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer r.Close()
	cmd := exec.Command(ownProgram(), strconv.Itoa(os.Getpid())) // for whoever reads ps
	cmd.Args[0], cmd.Stdin, cmd.Stderr, cmd.ExtraFiles = guardianName, r, os.Stderr, []*os.File{lifeline}
	// It is in no group and no family that could be killed along with the worker.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, markPrefix) })
	// The guardian knows the families from its first instant, even if this process dies then.
	var known strings.Builder
	for mark, group := range g.families {
		fmt.Fprintln(&known, mark, group)
	}
	cmd.Env = append(cmd.Env, familiesVariable+"="+known.String())
	if err := cmd.Start(); err != nil {
		_ = w.Close()
		return err
	}
	g.process, g.news, g.ended = cmd.Process, w, make(chan struct{})
	go g.replace(cmd, g.ended)
	return nil
}

// replace waits for a guardian to end, and starts another if it was killed. One that
// failed by itself is tried again only at the next job, since it may always fail.
func (g *guardian) replace(cmd *exec.Cmd, ended chan<- struct{}) {
	_ = cmd.Wait()
	close(ended)
	g.mu.Lock()
	defer g.mu.Unlock()
	_ = g.news.Close()
	if g.process = nil; !cmd.ProcessState.Exited() {
		_ = g.start() // the next job reports a failure
	}
}

// dismiss ends the guardian, once no job runs.
func (g *guardian) dismiss() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.process != nil {
		_ = g.process.Kill()
		<-g.ended
	}
}

// GuardIfGuardian returns at once, unless this process was started as a guardian.
func GuardIfGuardian() {
	if os.Args[0] != guardianName {
		return
	}
	notify() // a request to stop is for the worker
	renameProcess(guardianName)
	families := roll{}
	for news := bufio.NewScanner(io.MultiReader(strings.NewReader(os.Getenv(familiesVariable)), os.Stdin)); news.Scan(); {
		mark, number, _ := strings.Cut(news.Text(), " ")
		if group, err := strconv.Atoi(number); err == nil && (group > 1 || group == 0 || group == over) {
			families.note(family{mark: mark, group: group})
		}
	}
	var killing sync.WaitGroup
	for mark, group := range families {
		killing.Go((&family{mark: mark, group: group}).kill)
	}
	killing.Wait()
	// Whoever sees standard error close must find the messages returned.
	const bell = 3
	_ = syscall.Close(bell)
	os.Exit(0)
}
