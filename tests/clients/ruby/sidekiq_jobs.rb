# frozen_string_literal: true

require 'sidekiq'

# Run as a program, this file is the job's producer. Sidekiq finds the store in REDIS_URL.
class Record
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.sadd?(ENV.fetch('KEY'), number) }
  end
end

if $PROGRAM_NAME == __FILE__
  $stdout.sync = true
  $stdin.each_line do |line|
    Record.perform_async(Integer(line))
    puts line
  rescue Redis::BaseError => e
    puts "error #{e.inspect}"
  end
end
