package link

import (
	"os"
	"os/exec"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Handle is what a child can inherit: a [*Link], which moves to it; a topic, or
// an object of package sync or pipelock, which it shares; or a right to a mailbox.
type Handle interface {
	handoff.Handle
}

// Handles are the things to give a child, by the keys it will ask for them with.
type Handles map[string]Handle

// Self returns a command that runs this program again with the given
// arguments, on the same standard output and standard error. On Linux it is this very
// program, even if its file has since been deleted or replaced. Under "go test" it is
// the test binary, so TestMain must play the child's part.
func Self(args ...string) *exec.Cmd {
	path, name := sys.Program()
	cmd := exec.Command(path, args...)
	cmd.Args[0] = name
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd
}

// Start is cmd.Start for a child that inherits the handles. The command's own
// Env and ExtraFiles are kept. On error the parent still has every handle.
//
// The child has its rights from the moment Start returns, so the parent may
// exit at once, and a child that dies before it asks for them counts as having
// died with them. Behind a wrapper such as "sh -c", the child's death is seen
// when the wrapper has ended too. A child that runs as another user can use a
// mailbox or a lock, even one with no name, only if its Dir and Perm let that
// user in.
func Start(cmd *exec.Cmd, handles Handles) error {
	return errs.Op("start child", "", handoff.Start(cmd, handles))
}

// ParentDone returns a channel that is closed when the process that started
// this one with [Start] ends, however it ends. In any other process the channel
// is never closed.
func ParentDone() <-chan struct{} { return handoff.ParentDone() }
