package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestClientOutlivesTheDaemon(t *testing.T) {
	assert.Equal(t, []string{
		"84/2 is 42",
		`1/0 gave ErrZero: pipepost: call "calculator/divide": remote error: 1/0: division by zero`,
		"killing the daemon at 70",
		"the stream gave all that was sent, and then ErrPeerDied",
		"after the restart, 9/3 is 3",
	}, demotest.Output(t))
}
