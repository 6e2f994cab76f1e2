// Prints what INCR returns, until its input ends.
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

func main() {
	options := redis.Options{Addr: os.Getenv("HOST") + ":6379", Password: os.Getenv("PASSWORD")}
	if authority, err := os.ReadFile(os.Getenv("AUTHORITY")); err == nil {
		options.TLSConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		options.TLSConfig.RootCAs.AppendCertsFromPEM(authority)
	}
	client := redis.NewClient(&options)
	ended := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		close(ended)
	}()
	for {
		count, err := client.Incr(context.Background(), os.Getenv("KEY")).Result()
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(count)
		select {
		case <-ended:
			return
		case <-time.After(20 * time.Millisecond):
		}
	}
}
