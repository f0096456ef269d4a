package demo

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/link"
)

// family is what the parent must clear up. In a child it is empty.
var family struct {
	sync.Mutex
	children []*Child
	dir      string
}

// A Child is a process of the example. If it fails, the example does.
type Child struct {
	process *os.Process
	killed  atomic.Bool
	reaped  chan struct{}
	err     error // set before reaped is closed
}

// Start runs this program again, with the same flags, in the given role. The
// child inherits the handles, which may be nil.
func Start(role string, id int, handles link.Handles) *Child {
	cmd := link.Self(os.Args[1:]...)
	cmd.Env = append(os.Environ(), roleVariable+"="+role, fmt.Sprint(idVariable, "=", id))
	return Launch(fmt.Sprint(role, " ", id), cmd, handles)
}

// Launch is [Start] for any command.
func Launch(name string, cmd *exec.Cmd, handles link.Handles) *Child {
	family.Lock()
	if err := link.Start(cmd, handles); err != nil {
		family.Unlock()
		end(err)
	}
	defer family.Unlock()
	c := &Child{process: cmd.Process, reaped: make(chan struct{})}
	family.children = append(family.children, c)
	go func() {
		if err := cmd.Wait(); err != nil && !c.killed.Load() {
			c.err = fmt.Errorf("%s: %w", name, err)
		}
		close(c.reaped)
		Check(c.err)
	}()
	return c
}

// Wait waits until the child has ended.
func (c *Child) Wait() {
	<-c.reaped
	Check(c.err)
}

// Kill sends the child SIGKILL, and waits until it is dead.
func (c *Child) Kill() {
	c.kill()
	c.Wait()
}

func (c *Child) kill() {
	c.killed.Store(true)
	_ = c.process.Kill() // fails only if it has ended already
}

// Wait waits until every child started so far has ended.
func Wait() {
	family.Lock()
	children := family.children
	family.Unlock()
	for _, c := range children {
		c.Wait()
	}
}

// end clears up and exits. It keeps the lock, so the first cause is the one
// reported, and no child starts meanwhile.
func end(err error) {
	family.Lock()
	for _, c := range family.children {
		c.kill()
	}
	for _, c := range family.children {
		<-c.reaped
	}
	if err = errors.Join(err, os.RemoveAll(family.dir)); err != nil {
		log.Fatal(err)
	}
	os.Exit(0)
}
