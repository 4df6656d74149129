def demo(): pass
def simulate(): pass
def power(): pass
