package pipelock

import (
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/tokens"
	"github.com/pipepost/pipepost/link"
)

var echoer = proctest.NewRole("echoer", func([]string) {
	ping, pong := proctest.Must(InheritSemaphore("ping")), proctest.Must(InheritSemaphore("pong"))
	for range rounds {
		proctest.Check(ping.Wait(background))
		proctest.Check(pong.Post())
	}
})

func TestSemaphoreSignalsBetweenProcesses(t *testing.T) {
	ping, pong := semaphore(t, "", 0), semaphore(t, "", 0)
	child := echoer.Start(t, link.Handles{"ping": ping, "pong": pong})
	for range rounds {
		require.NoError(t, ping.Post())
		require.NoError(t, pong.Wait(proctest.Context(t)))
	}
	child.Wait()
	assert.Zero(t, inPipe(ping.handle)+inPipe(pong.handle))
}

func TestTakenUnitAlwaysFitsBack(t *testing.T) {
	for _, initial := range []int{1, min(65536, tokens.Max-1), tokens.Max} {
		s := semaphore(t, "", initial)
		for range 5000 { // more than a page
			require.NoError(t, s.Wait(background))
			require.NoError(t, s.Post())
		}
		assert.Equal(t, initial, inPipe(s.handle))
	}
}

func TestPostToFullPipeFails(t *testing.T) {
	value := min(60000, tokens.Max)
	s := semaphore(t, "", value)
	for s.Post() == nil {
		value++
	}
	assert.ErrorIs(t, s.Post(), fs.ErrInvalid)
	assert.Equal(t, value, inPipe(s.handle))
}

func TestSemaphoreCloseWakesWaiter(t *testing.T) {
	s := semaphore(t, "", 0)
	result := async(func() error { return s.Wait(background) })
	awaitParked(t, 1)
	require.NoError(t, s.Close())
	assert.ErrorIs(t, <-result, fs.ErrClosed)
	assert.ErrorIs(t, s.Post(), fs.ErrClosed)
}
