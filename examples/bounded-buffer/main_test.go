package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestEveryWayDeliversEachItemOnce(t *testing.T) {
	assert.Equal(t, []string{
		"semaphores: 400 items through 4 slots, each once",
		"pipelock: 400 items through 4 slots, each once",
		"monitor: 400 items through 4 slots, each once",
	}, demotest.Output(t))
}
