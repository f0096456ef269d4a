package link_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

func inherit() *link.Link { return proctest.Must(link.Inherit("link")) }

var echoer = proctest.NewRole("echoer", func([]string) {
	if err := echo(inherit()); !errors.Is(err, io.EOF) {
		proctest.Check(err)
	}
})

// linkTo starts cmd, and returns a link to it.
func linkTo(t *testing.T, cmd *exec.Cmd, opts ...link.Option) (*link.Link, *proctest.Child) {
	near, far := pipe(t, opts...)
	return near, proctest.Launch(t, cmd, link.Handles{"link": far})
}

// wrapped runs the role behind a shell script, which finds it in "$@".
func wrapped(script string, role proctest.Role) *exec.Cmd {
	inner := role.Command()
	cmd := exec.Command("sh", "-c", script, "sh", inner.Path)
	cmd.Env, cmd.Stderr = inner.Env, inner.Stderr
	return cmd
}

func TestLinkMovesToTheChild(t *testing.T) {
	proctest.NoLeaks(t)
	near, far := pipe(t, link.MaxSize(10))
	for n := range 3 {
		send(t, near, n)
	}
	expect(t, far, 0) // which reads a little ahead
	child := echoer.Start(t, link.Handles{"link": far})
	require.ErrorIs(t, far.Send(t.Context(), 1), fs.ErrClosed)
	require.ErrorIs(t, receiveErr(t, far), fs.ErrClosed)
	require.ErrorIs(t, link.Start(echoer.Command(), link.Handles{"link": far}), fs.ErrClosed)
	expect(t, near, 1)
	expect(t, near, 2)
	require.NoError(t, near.CloseSend())
	expectEOF(t, near)
	child.Wait()
}

var inspector = proctest.NewRole("inspector", func([]string) {
	proctest.Say(errors.Is(errOf(link.Inherit("other")), fs.ErrNotExist))
	proctest.Say(errors.Is(errOf(link.Inherit("mutex")), sync.ErrMismatch), errOf(sync.InheritMutex("mutex")))
	l := inherit()
	proctest.Say(errors.Is(errOf(link.Inherit("link")), fs.ErrNotExist))
	proctest.Say(errors.Is(l.Send(background, "too large"), link.ErrTooLarge), errors.Is(l.Send(background, 1), fs.ErrClosed))
	var got string
	proctest.Say(l.Receive(background, &got), got)
})

func TestChildGetsEachKeyOnceAndTheLinkAsItWas(t *testing.T) {
	require.ErrorIs(t, errOf(link.Inherit("link")), fs.ErrNotExist)
	near, far := pipe(t, link.MaxSize(5))
	require.NoError(t, far.CloseSend())
	m := closeLater(t, proctest.Must(sync.OpenMutex("", sync.Dir(t.TempDir()))))
	child := inspector.Start(t, link.Handles{"link": far, "mutex": m})
	expectEOF(t, near)
	send(t, near, "hello")
	child.Expect("true").Expect("true <nil>").Expect("true").Expect("true true").Expect("<nil> hello").Wait()
}

var showsItsOwn = proctest.NewRole("shows its own", func([]string) {
	proctest.Must(os.NewFile(3, "extra").WriteString(os.Getenv("GREETING") + os.Getenv("HOME")))
	proctest.Check(inherit().Send(background, "done"))
})

func TestStartKeepsTheCommandsEnvAndExtraFiles(t *testing.T) {
	r, w := osPipe(t)
	cmd := showsItsOwn.Command()
	cmd.Env = append(slices.DeleteFunc(cmd.Env, func(v string) bool { return strings.HasPrefix(v, "HOME=") }), "GREETING=hello")
	cmd.ExtraFiles = []*os.File{w}
	env := slices.Clone(cmd.Env)
	l, _ := linkTo(t, cmd)
	require.Equal(t, env, cmd.Env)
	require.Equal(t, []*os.File{w}, cmd.ExtraFiles)
	require.NoError(t, w.Close())
	expect(t, l, "done")
	require.Equal(t, "hello", string(proctest.Must(io.ReadAll(r))))

	t.Setenv("GREETING", "from the parent")
	proctest.Launch(t, exec.Command("printenv", "GREETING"), nil).Expect("from the parent")
}

func TestOnErrorNothingHasMoved(t *testing.T) {
	proctest.NoLeaks(t)
	near, far := pipe(t)
	onStreams, _, _ := raw(t)
	for name, other := range map[string]link.Handle{
		"from New": onStreams, "nil": nil, "nil link": (*link.Link)(nil), "never opened": new(link.Link), "twice": far, "z\xff": near,
	} {
		cmd := echoer.Command()
		require.ErrorIs(t, link.Start(cmd, link.Handles{"a": far, name: other}), fs.ErrInvalid, name)
		require.Nil(t, cmd.Process)
	}
	require.ErrorIs(t, link.Start(nil, link.Handles{"link": far}), fs.ErrInvalid)

	// The link still has its deadlines, and both of its directions.
	require.ErrorIs(t, far.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
	echoer.Start(t, link.Handles{"link": far})
	expectEcho(t, near)
}

func TestScenarioChildDiesBeforeItConnects(t *testing.T) {
	proctest.NoLeaks(t)
	near, far := pipe(t)
	require.ErrorIs(t, link.Start(exec.Command(filepath.Join(t.TempDir(), "missing")), link.Handles{"link": far}), fs.ErrNotExist)
	require.ErrorIs(t, far.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
	send(t, far, "still here")
	expect(t, near, "still here")

	proctest.Launch(t, exec.Command("true"), link.Handles{"link": far}).Wait()
	expectEOF(t, near)
	require.ErrorIs(t, near.Send(t.Context(), 1), io.ErrClosedPipe)
}

func TestScenarioSenderDiesMidMessage(t *testing.T) {
	l, child := linkTo(t, echoer.Command())
	for _, killed := range []bool{false, true} {
		send(t, l, large())
		proctest.Until(t, "the echo has begun", func() bool { return link.Unread(l) > 0 })
		child.Stop()
		require.ErrorIs(t, l.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
		if killed {
			child.Kill()
			require.ErrorIs(t, receiveErr(t, l), io.ErrUnexpectedEOF)
		} else {
			child.Continue()
			expectLarge(t, l)
		}
	}
}

func TestScenarioSignalsBreakWaits(t *testing.T) {
	l, child := linkTo(t, echoer.Command())
	pester := func() (err error) {
		for i := 0; i < 1000 && err == nil; i++ {
			err = child.Cmd.Process.Signal([]os.Signal{syscall.SIGURG, syscall.SIGWINCH, syscall.SIGCHLD}[i%3])
		}
		return err
	}
	expectEcho(t, l)
	require.NoError(t, pester()) // in Receive
	send(t, l, large())
	require.NoError(t, pester()) // in Send
	pestering := start(t, pester)
	expectLarge(t, l)
	require.NoError(t, pestering())
}

// orphan echoes once, and again after its parent has ended.
var orphan = proctest.NewRole("orphan", func([]string) {
	l := inherit()
	go func() {
		<-link.ParentDone()
		proctest.Check(l.Send(background, "orphaned"))
	}()
	_ = echo(l)
})

// middle passes its link on to an orphan, from a thread that then ends.
var middle = proctest.NewRole("middle", func(args []string) {
	proctest.OnBriefThread(func() { proctest.Check(link.Start(orphan.Command(), link.Handles{"link": inherit()})) })
	if args[0] == "stay" {
		proctest.Say("thread ended")
		proctest.Hear()
	}
})

func TestScenarioOrphansAndChildrenKilledByMistake(t *testing.T) {
	l, parent := linkTo(t, middle.Command("stay"))
	parent.Expect("thread ended")
	expectEcho(t, l)
	require.ErrorIs(t, l.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
	parent.Kill()
	expect(t, l, "orphaned")
	require.NoError(t, l.CloseSend())
	expectEOF(t, l)
}

func TestParentMayExitAtOnce(t *testing.T) {
	l, parent := linkTo(t, middle.Command("exit"))
	parent.Wait()
	expect(t, l, "orphaned")
	expectEcho(t, l)
}

func TestParentDoneStaysOpenWithNoSuchParent(t *testing.T) {
	select {
	case <-link.ParentDone():
		t.Fatal("closed")
	case <-proctest.Soon(t).Done():
	}
}

var grandchild = proctest.NewRole("grandchild", func([]string) {
	proctest.Say(errors.Is(errOf(link.Inherit("link")), fs.ErrNotExist))
	proctest.Hear()
})

// breeder starts a child of its own, the ordinary way, and never inherits.
var breeder = proctest.NewRole("breeder", func([]string) {
	cmd := grandchild.Command()
	cmd.Stdin = os.NewFile(3, "leash")
	proctest.Check(cmd.Run())
})

func TestGrandchildNeitherInheritsNorHidesADeath(t *testing.T) {
	leash, _ := osPipe(t) // the grandchild lives until the test closes this
	cmd := breeder.Command()
	cmd.ExtraFiles = []*os.File{leash}
	l, child := linkTo(t, cmd)
	child.Expect("true").Kill()
	expectEOF(t, l)
	select {
	case line := <-child.Lines:
		t.Fatal("the grandchild has ended", line)
	default:
	}
}

func TestDeathBehindAWrapperIsSeenOnceThatHasEnded(t *testing.T) {
	l, wrapper := linkTo(t, wrapped(`"$@"; echo ended; read -r _`, echoer))
	expectEcho(t, l)
	require.NoError(t, l.CloseSend())
	wrapper.Expect("ended")
	require.ErrorIs(t, l.Receive(proctest.Soon(t), new(any)), context.DeadlineExceeded)
	wrapper.Tell().Wait()
	expectEOF(t, l)
}

func TestWrapperThatClosesOrReusesTheDescriptorsGivesAnError(t *testing.T) {
	for _, redirect := range []string{"3>&- 4>&- 5>&-", "3</dev/null 4</dev/null 5>/dev/null"} {
		l, child := linkTo(t, wrapped(`exec "$@" `+redirect, grandchild))
		child.Expect("true")
		expectEOF(t, l)
	}
}

func TestSelfIsThisProgramOnTheSameOutput(t *testing.T) {
	cmd := link.Self("a b", "$c")
	require.True(t, os.SameFile(proctest.Must(os.Stat(proctest.Must(os.Executable()))), proctest.Must(os.Stat(cmd.Path))))
	require.Equal(t, []string{"a b", "$c"}, cmd.Args[1:])
	require.Same(t, os.Stdout, cmd.Stdout)
	require.Same(t, os.Stderr, cmd.Stderr)
}
