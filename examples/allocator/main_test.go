package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestShortestRequestGoesFirst(t *testing.T) {
	assert.Equal(t, []string{"waiting: [30 10 50 20 40]", "granted: [10 20 30 40 50]"}, demotest.Output(t))
}
